"""SciPy's forms in, an ``OptimizeResult`` out. Nothing here knows the numerics."""
