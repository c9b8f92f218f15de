"""Fits with process noise: `search`, `coverage` and `speed`, each run with `python -m`."""
