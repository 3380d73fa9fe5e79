"""The public functions: check the arguments, run the three steps, and wrap what comes out."""
