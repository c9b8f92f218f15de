"""One run of an optimizer on a problem, over whole records or over segments."""
