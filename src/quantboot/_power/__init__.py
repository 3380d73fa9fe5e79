"""Planning an experiment from a pilot sample."""
