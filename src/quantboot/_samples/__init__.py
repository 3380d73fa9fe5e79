"""From what the caller passed to the values at given ranks.

`Sorted`, `Counts` and `Clustered` only hold the caller's data. `checking.py` turns any of them, or
a bare array, into a `Sample` of checked arrays. `arms.py` prepares a sample as an `Arm`, whose size
is known and whose order statistics can be read.
"""
