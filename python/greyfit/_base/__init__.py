"""Errors, checks of arguments, statistics of series, progress and executors."""
