"""Data files, saved results, SymPy and python-control."""
