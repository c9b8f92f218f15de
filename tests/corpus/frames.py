"""Measurements that are kept in pandas."""

import numpy as np
import pandas as pd

from corpus import refused, traces

WEATHER = pd.DataFrame(
    {"hour": np.arange(11.0), "sun": np.sin(np.arange(11.0)), "shift": range(11)}
)
CONSTANTS = pd.Series({"area": 2.0, "mass": 3.0})


@traces
def interpolates_columns(x, u, p, t):
    return np.interp(t, WEATHER.hour, WEATHER["sun"]) * CONSTANTS.area / CONSTANTS["mass"]


@traces
def indexes_a_column(x, u, p, t):
    return WEATHER["sun"].values[int(t)], WEATHER["shift"].to_numpy()[int(t)]


@refused("pandas cannot take traced values")
def indexes_the_frame(x, u, p, t):
    return WEATHER["sun"].iloc[int(t)]  # refused
