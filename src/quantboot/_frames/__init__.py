"""From a table of events to the values of each group, and from results back to a table.

A group is one variant in one segment. `table.py` says what is asked of a table; `memory.py` and
`lazy.py` answer it. These modules import narwhals, so they are imported only on use.
"""
