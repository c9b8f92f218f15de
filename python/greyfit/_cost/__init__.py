"""A problem: a model on its records, under a loss, weights and penalties."""
