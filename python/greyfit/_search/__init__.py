"""The course of a fit from its starts to its verdict, and simulations that fit a warm-up."""
