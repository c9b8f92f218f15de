"""The whole Silverbox fit, timed from model definition to result in a fresh process.

A peer is stopped the moment it reaches the required RMSE, so that no choice of tolerance can count
against it. greyfit runs on to its own convergence.
"""
