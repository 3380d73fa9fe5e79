"""The distributions of ranks. They know the size n, the quantiles q and randomness, never the data.

Ranks are 1-based, in arrays of shape ``(*batch, Q, K)``. A size `n` is an int where the host knows
it, and then the host does the arithmetic and uploads the answer. Otherwise it is an array of
shape ``(*batch, 1, 1)``, which may be traced, and the same code runs on the device. `max_n` is a
bound on it that the host knows.
"""
