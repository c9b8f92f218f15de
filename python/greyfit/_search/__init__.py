"""The course of a fit: starts, horizons, weights, the step size and the verdict."""
