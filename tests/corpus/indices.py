"""Arrays, lists and dicts that are indexed by a traced integer."""

import bisect
import math

import numpy as np

from corpus import refused, traces, traces_long

LOAD = np.cos(np.arange(200.0))
RATIOS, GEARS = [3.5, 2.1, 1.4, 1.0, 0.8], np.array([0, 0, 1, 2, 4, 3, 3, 2, 1, 0, 0])
TIMES, GRID = [0.0, 1.5, 4.0, 4.5, 8.0], np.arange(44.0).reshape(11, 4) ** 0.5
GAINS = [np.eye(3), np.ones((3, 3)), -np.eye(3)]
YEAR = np.sin(np.arange(100_000.0))


@traces
def sampled_load(x, u, p, t):
    return LOAD[int(t / 0.1)], LOAD[round(t * 3)], LOAD[math.floor(t) + 1], YEAR[int(t * 9000)]


@traces
def from_the_end(x, u, p, t):
    return LOAD[int(20 * x[0])], LOAD[-1 - int(t)], RATIOS[int(x[1])]


@traces
def clamped_and_cyclic(x, u, p, t):
    return RATIOS[min(int(t), len(RATIOS) - 1)], RATIOS[int(t // 0.7) % 5], LOAD[int(t) // 2]


@traces
def by_hand(x, u, p, t):
    place = (x[0] + 3) * 10
    i = int(np.clip(np.floor(place), 0, len(LOAD) - 2))
    return LOAD[i] + (place - i) * (LOAD[i + 1] - LOAD[i])


@traces
def through_integers(x, u, p, t):
    return RATIOS[GEARS[int(t)]] * x[0]


@traces
def rows_and_columns(x, u, p, t):
    i, j = int(t), int(x[0])
    return GRID[i], GRID[i, j], GRID[:, j], GRID[i][j], GRID[i, 1:3]


@traces
def searched(x, u, p, t):
    i, j = np.searchsorted(TIMES, t, side="right") - 1, np.digitize(x[0], [-1, 0, 1])
    return p.w[i], RATIOS[j], RATIOS[bisect.bisect(TIMES, t) - 1], bisect.bisect_left(TIMES, t)


@traces
def nearest_sample(x, u, p, t):
    return LOAD[np.argmin(np.abs(np.array(TIMES) - t))]


@traces
def nearest_of_many_samples(x, u, p, t):
    return LOAD[np.abs(np.linspace(0, 10, 200) - t).argmin()]


@traces
def largest_state(x, u, p, t):
    return p.w[np.argmax(x)] * x[x.argmin()]


@traces
def by_a_flag(x, u, p, t):
    return (p.c, p.k)[int(x[0] > 0)], [1.0, 2.0][t > 5], {True: 3.0, False: x[1]}[t > 2]


@traces
def gain_schedule(x, u, p, t):
    return GAINS[int(t / 4)] @ x


@traces
def choice_of_law(x, u, p, t):
    return (math.sin, math.cos, abs)[int(t) % 3](x[0])


@traces
def nested_lists(x, u, p, t):
    return [[1, 2, 3], [4, 5, p.k]][int(t > 5)][int(x[0])]


@traces
def dict_with_a_default(x, u, p, t):
    return {1: p.k, 3: 2.0}.get(int(t), 0.0)


@traces
def membership(x, u, p, t):
    return x * (int(t) in (1, 4, 7)) + (int(t) not in [2, 3])


@traces
def feeds_one_tray(x, u, p, t):
    dx = -p.c * x
    dx[int(t) % 3] += u[0]
    dx[int(x[0])] = p.k
    return dx


@traces
def feeds_one_of_a_list(x, u, p, t):
    dx = [0.0, x[0], 1.0]
    dx[int(t) % 3] += u[0]
    return dx


@traces
def window_of_samples(x, u, p, t):
    return LOAD[int(t) + np.arange(3)] @ x, np.take(LOAD, int(t * 50), mode="wrap")


@traces_long
def each_cell_looks_up(x, u, p, t):
    return LOAD[(10 * x).astype(int)] * x + p.w[np.floor(x).astype(int)] + x[int(10 * t)]


@refused("end of a slice")
def slice_up_to_now(x, u, p, t):
    return LOAD[: int(t)].sum()  # refused


@refused("must be whole")
def forgets_int(x, u, p, t):
    return LOAD[t / 0.1]  # refused


@refused("cannot be a count")
def rolls_by_the_time(x, u, p, t):
    return np.roll(x, int(t))  # refused


@refused("use np.searchsorted")
def takes_the_last_event(x, u, p, t):
    events = np.array([0.0, 2.0, 5.0])
    return events[np.where(events <= t)[0][-1]]  # refused
