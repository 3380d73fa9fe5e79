"""The laws of ranks. They know the sample size, the quantiles and randomness, but never the data.

Ranks are 1-based, in arrays of shape ``(*batch, Q, K)``. A size is an array that broadcasts
against them, so it may be traced or differ by column. Its static upper bound is the *capacity*.
"""
