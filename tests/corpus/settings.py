"""A module of constants, which other files of the corpus read and assign to."""

import math

import numpy as np

gain = 1.0
offsets = np.array([0.1, 0.2, 0.3])
previous = 0.0


def rate(level):
    return gain * math.exp(-level * level)
