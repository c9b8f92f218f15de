"""Optimizers. They know a vector, its bounds and an objective, and nothing of models."""
