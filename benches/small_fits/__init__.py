"""Many small fits, against a vmapped Levenberg-Marquardt in JAX."""
