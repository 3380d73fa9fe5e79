"""From a table of events to one sample for each variant, segment and metric.

These modules import narwhals, so nothing imports them until `compare` is called.
"""
