"""From order statistics to intervals, diagnostics and results, on any backend."""
