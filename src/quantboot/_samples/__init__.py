"""Samples answer two questions: how many values are there, and which stand at these ranks?

A `Source` is what the caller passed. Opening it gives a `Sample`. Sorting is the general answer,
and every other sample returns exactly what the sort would.
"""
