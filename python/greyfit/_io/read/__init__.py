"""Records from files and frames, as people save them."""
