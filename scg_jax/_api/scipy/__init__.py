"""The solver as a method of SciPy's, for objectives that are called from Python."""
