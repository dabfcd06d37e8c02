"""Methods for sparse problems that run in NumPy, on sparse direct factorisations."""
