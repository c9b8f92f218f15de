"""More independent branches than could be walked one path at a time."""

import copy
import math

import numpy as np

from corpus import refused, traces, traces_long

LEVELS = np.linspace(-2.0, 2.0, 24)


def signals(x):
    return [math.sin((i + 1) * x[i % 3]) for i in range(24)]


@traces_long
def upwind(x, u, p, t):
    dx = np.zeros_like(x)
    for i in range(1, 40):
        if x[i] > 0:
            dx[i] = -x[i] * (x[i] - x[i - 1])
        else:
            dx[i] = -x[i] * (x[i + 1] - x[i])
    return dx


@traces
def contacts(x, u, p, t):
    force, touching = 0.0, 0
    for gap in signals(x):
        if gap < 0:
            force -= p.k * gap
            touching += 1
    return force, touching


@traces
def three_zones(x, u, p, t):
    out = []
    for v in signals(x):
        if v > 0.5:
            out.append(v - 0.5)
        elif v < -0.5:
            out.append(v + 0.5)
        else:
            out.append(0)
    return out


@traces
def skips(x, u, p, t):
    total = 0.0
    for v in signals(x):
        if v < 0:
            continue
        total += math.sqrt(v + 0.1)
    return total


def valve(drop, p):
    if drop <= 0:
        return 0.0
    if drop > 0.8:
        return p.k
    return p.k * drop / 0.8


@traces
def early_returns(x, u, p, t):
    return [valve(v, p) for v in signals(x)]


@traces
def conditional_expressions(x, u, p, t):
    return [v if -0.5 < v < 0.5 or v > 0.9 else p.c * v for v in signals(x)]


@traces
def short_circuits(x, u, p, t):
    return sum((v > 0 and v * p.k) or -1.0 for v in signals(x))


@traces
def nested_conditions(x, u, p, t):
    heat = {"in": 0.0, "out": 0.0}
    for v in signals(x):
        if v > 0:
            if not t > 5:
                heat["in"] += v
        else:
            loss = v * v
            heat["out"] += loss
    return heat["in"], heat["out"]


@traces
def running_maximum(x, u, p, t):
    best, place = -9.0, 0
    for i, v in enumerate(signals(x)):
        if v > best:
            best, place = v, i
    return best, LEVELS[place]


@traces
def first_crossing(x, u, p, t):
    for level in LEVELS:
        if x[0] < level:
            break
    else:
        level = 5.0
    return level * x[1]


@traces
def swaps(x, u, p, t):
    v = signals(x)[:7]
    for _ in v:
        for i in range(6):
            if v[i] > v[i + 1]:
                v[i], v[i + 1] = v[i + 1], v[i]
    return v


@traces
def vectors_on_each_side(x, u, p, t):
    total = np.zeros(3)
    for v in signals(x):
        if v > 0:  # noqa: SIM108
            push = v * x
        else:
            push = np.zeros(3)
        total += push
    return total


@traces
def while_with_a_counter(x, u, p, t):
    values, total = signals(x), 0.0
    while values:
        v = values.pop()
        if v < 0:
            continue
        total += v
    return total


@traces
def filtered_sum(x, u, p, t):
    return sum(v * p.k for v in signals(x) if v > 0)


@traces
def any_and_all(x, u, p, t):
    values = signals(x)
    return any(v > 0.99 for v in values), all(v > -0.99 for v in values)


@traces
def labels(x, u, p, t):
    total = 0.0
    for v in signals(x):
        regime = "laminar" if v < 0.2 else "turbulent"
        total += v if regime == "laminar" else v * v
    return total


@traces
def guarded_roots(x, u, p, t):
    total = 0.0
    for v in signals(x):
        try:
            total += math.sqrt(v)
        except ValueError:
            total -= 1.0
    return total


@traces
def flags_from_branches(x, u, p, t):
    count = 0
    for v in signals(x):
        high = True if v > 0.5 else False  # noqa: SIM210
        low = bool(v < 0.7)
        count += high + low
    return count


@traces
def flags_by_identity(x, u, p, t):
    total = 0.0
    for v in signals(x):
        is_open = False
        if v > 0.5 and t > 5:
            is_open = True
        if is_open is True:
            total += v
    return total


@traces
def none_for_no_contact(x, u, p, t):
    total = 0.0
    for v in signals(x):
        depth = None
        if v > 0:
            depth = v
        if depth is not None:
            total += p.k * depth
    return total


class Cell:
    def current(self, v):
        return max(v, 0.0)


class Diode(Cell):
    def __init__(self):
        self.flow = 0.0

    def update(self, v):
        if v > 0.2:
            self.flow = super().current(v)
        else:
            self.flow = 0.01 * v


DIODES = [Diode() for _ in LEVELS]


@traces
def objects_in_a_loop(x, u, p, t):
    for diode, v in zip(DIODES, signals(x), strict=True):
        diode.update(v)
    return [diode.flow for diode in DIODES]


@traces
def schedule(x, u, p, t):
    match int(t):
        case 0 | 1:
            return x
        case 4:
            return -x
        case _:
            return p.k * x


@refused("too many branches")
def lists_of_any_length(x, u, p, t):
    active = [v for v in signals(x) if v > 0]  # refused
    return active[len(active) // 2] if active else 0.0


@traces
def changes_its_parameters(x, u, p, t):
    p = copy.deepcopy(p)
    for i, v in enumerate(signals(x)):
        if v > 0.9 and t > 5:
            p.k *= 0.9
            p.w[i % 6] += v
    return p.k, p.w


@traces
def draws_from_an_iterator(x, u, p, t):
    gains, total = iter([1.0, 2.0, 3.0] * 9), 0.0
    for v in signals(x)[:7]:
        if v > 0 and t > 5:
            total += next(gains) * v
    return total


@traces
def chooses_an_array(x, u, p, t):
    first, second, total = x.copy(), np.ones(3), 0.0
    for v in signals(x):
        chosen = first if v > 0 else second
        total += chosen[0] * v
    return total


@traces
def changes_the_chosen_array(x, u, p, t):
    first, second = np.zeros(2), np.ones(2)
    for v in signals(x)[:7]:
        chosen = first if v > 0 else second
        chosen[0] += v
    return first, second


@traces
def changes_the_chosen_list(x, u, p, t):
    pushes, pulls = [0.0], [0.0]
    for v in signals(x):
        side = pushes if v > 0 else pulls
        side[0] += v
    return pushes, pulls


@traces
def keeps_the_last_positive(x, u, p, t):
    last, out = 0.0, []
    for v in signals(x):
        if v > 0:
            last = v
        out.append(last)
    return out


@traces
def unbound_until_found(x, u, p, t):
    for v in signals(x)[:7]:
        if v > 0.99:
            peak = v
    try:
        return peak * (t > 5)
    except NameError:
        return -1.0 * (t > 5)


@traces
def marks_an_array_of_flags(x, u, p, t):
    is_open = np.zeros(24, dtype=bool)
    for i, v in enumerate(signals(x)):
        if v > 0:
            is_open[i] = True
    return np.where(is_open, LEVELS, p.k).sum()


@traces
def counts_in_integers(x, u, p, t):
    counts = np.zeros(2, dtype=int)
    for v in signals(x)[:7]:
        if v > 0:
            counts[0] += 1
    return counts


@traces
def nested_loops(x, u, p, t):
    forces = np.zeros(8)
    z = signals(x)[:8]
    for i in range(8):
        for j in range(i):
            gap = z[i] - z[j]
            if abs(gap) >= 0.5:
                continue
            push = p.k * (0.5 - abs(gap))
            forces[i] += push
            forces[j] -= push
    return forces


@traces
def walrus_and_lambdas(x, u, p, t):
    limit = lambda v: v if v < 0.5 else 0.5  # noqa: E731
    total = 0.0
    for v in signals(x):
        if (excess := v - limit(v)) > 0.1:
            total += excess
    return total, excess


@traces
def searches_in_each_turn(x, u, p, t):
    total = 0.0
    for v in signals(x):
        for level in (-0.5, 0.0, 0.5):
            if v < level:
                total += level * v
                break
    return total


@traces_long
def clamps_each_cell(x, u, p, t):
    y = x.copy()
    for i in range(len(y)):
        if y[i] < 0:
            y[i] = 0
    return np.diff(y) * p.k
