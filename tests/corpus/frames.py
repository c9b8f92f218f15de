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


RELAY = pd.Series({"on": 0.0})
DOSES = pd.DataFrame({"given": [0.0, 0.0]})
LOG = pd.DataFrame(columns=["time", "level"])


@refused("remember earlier calls, through RELAY")
def latches_in_a_series(x, u, p, t):
    if t > 5:
        RELAY["on"] = 1.0  # refused
    return x + RELAY["on"]


@refused("remember earlier calls, through DOSES")
def latches_in_a_frame(x, u, p, t):
    given = DOSES.loc[0, "given"]  # refused
    if x[0] > 1:
        DOSES.loc[0, "given"] = 1.0
    return x + given


@traces
def logs_to_a_frame(x, u, p, t):
    LOG.loc[len(LOG) % 4] = [t, x[0]]
    return p.k * x
