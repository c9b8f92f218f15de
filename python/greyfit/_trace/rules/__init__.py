"""What the functions of NumPy, SciPy and Python mean on traced values."""
