"""Order statistics of data that is read a piece at a time, after Floyd and Rivest (1975).

A subsample suggests values that bracket the ranks. One pass counts what lies below them and
keeps what lies between. The counts prove whether the bracket held, so the answer is exact.
"""
