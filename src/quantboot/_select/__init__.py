"""Order statistics of unsorted data."""
