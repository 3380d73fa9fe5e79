"""Simulations that reproduce the paper and go past it. Run `python -m studies --help`."""
