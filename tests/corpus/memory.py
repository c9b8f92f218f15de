"""Functions that keep something between calls. Only those whose result shows it are refused."""

import argparse
import array
import collections
import functools
import itertools
import logging
import math
import queue

import numpy as np

from corpus import refused, traces

remembers = refused("remember earlier calls")
CALLS, STEPS, INTEGRAL, PEAK, LAST_TIME = 0, 0, 0.0, 2.5, 0.0
LOG, HISTORY, SEEN = [], [], set()
RELAY, CACHE, LAZY = {"on": False}, {}, {}
LINE, WINDOW = collections.deque([0.0] * 50), collections.deque(maxlen=20)
SHIFT, TICKS, TRIPPED = np.zeros(30), np.zeros(1, dtype=int), np.zeros(1, dtype=bool)
SAMPLES = itertools.cycle([0.0, 1.0])
RECORD = np.zeros((100, 3))
COUNTS = collections.Counter()
PIPE, PARCELS = [0.0] * 40, collections.deque([np.zeros(3) for _ in range(40)])
ROLLED, RING = np.zeros(40), {"place": 0, "values": [0.0] * 40}
ONCE = {"k": None}


@traces
def counts_its_calls(x, u, p, t):
    global CALLS
    CALLS += 1
    COUNTS["rhs"] += 1
    return -x


@traces
def keeps_a_log(x, u, p, t):
    LOG.append((t, x.copy(), {"power": x[0] * u[0]}))
    logging.getLogger(__name__).debug("t = %s", t)
    return -p.k * x


@traces
def builds_a_matrix_once(x, u, p, t):
    if "a" not in LAZY:
        LAZY["a"] = np.eye(3) + np.diag([0.5, 0.5], 1)
    return LAZY["a"] @ x


@functools.cache
def weights(n):
    return np.linspace(0.0, 1.0, n)


@functools.lru_cache(maxsize=100)
def viscosity(temperature):
    return math.exp(-temperature)


@traces
def cached_constants(x, u, p, t):
    return weights(len(x)) * x


@traces
def cached_pure_function(x, u, p, t):
    return viscosity(x[0])


@traces
def scratch_default(x, u, p, t, scratch=[0.0, 0.0]):  # noqa: B006
    scratch[0], scratch[1] = x[1], -p.k * x[0]
    return scratch


@remembers
def relay(x, u, p, t):
    if x[0] > 2:
        RELAY["on"] = True  # refused
    elif x[0] < -2:
        RELAY["on"] = False
    return x + RELAY["on"]


@remembers
def transport_delay(x, u, p, t):
    LINE.append(u[0])  # refused
    return LINE.popleft()


@remembers
def moving_average(x, u, p, t):
    WINDOW.append(x[0])  # refused
    return sum(WINDOW) / len(WINDOW)


@remembers
def shift_register(x, u, p, t):
    SHIFT[1:] = SHIFT[:-1]  # refused
    SHIFT[0] = u[0]
    return SHIFT[-1]


@remembers
def delay_in_a_list(x, u, p, t):
    PIPE.insert(0, u[0])  # refused
    return PIPE.pop()


@remembers
def delay_of_vectors(x, u, p, t):
    PARCELS.append(x.copy())  # refused
    return PARCELS.popleft()


@remembers
def rolled_delay(x, u, p, t):
    global ROLLED
    ROLLED = np.append(ROLLED[1:], u[0])  # refused
    return ROLLED[0]


@remembers
def ring_buffer(x, u, p, t):
    place = RING["place"] = (RING["place"] + 1) % 40  # refused
    old, RING["values"][place] = RING["values"][place], u[0]
    return old


@remembers
def integral_action(x, u, p, t):
    global INTEGRAL
    INTEGRAL += 0.1 * x[0]  # refused
    return -p.k * INTEGRAL


@remembers
def peak_hold(x, u, p, t):
    global PEAK
    PEAK = max(PEAK, x[0])  # refused
    return PEAK


@remembers
def own_time_step(x, u, p, t):
    global LAST_TIME
    dt, LAST_TIME = t - LAST_TIME, t  # refused
    return x * dt


@remembers
def switches_after_many_calls(x, u, p, t):
    global STEPS
    STEPS += 1  # refused
    return x if STEPS < 5000 else -x


@remembers
def counts_in_an_array(x, u, p, t):
    TICKS[0] += 1  # refused
    return x if TICKS[0] < 5000 else -x


@remembers
def latch_in_an_array(x, u, p, t):
    if x[0] > 2.5:
        TRIPPED[0] = True  # refused
    return 0 * x if TRIPPED[0] else x


@remembers
def latch_in_a_set(x, u, p, t):
    if t > 8:
        SEEN.add("fault")  # refused
    return x * ("fault" in SEEN)


@remembers
def looks_far_back(x, u, p, t):
    HISTORY.append(x[0])  # refused
    return HISTORY[-200] if len(HISTORY) >= 200 else 0.0


@remembers
def keeps_the_first_parameter(x, u, p, t):
    if ONCE["k"] is None:  # refused
        ONCE["k"] = p.k
    return ONCE["k"] * x


@remembers
def writes_its_own_past(x, u, p, t):
    RECORD[int(t)] = x  # refused
    return RECORD[int(t) - 1]


@remembers
def next_sample(x, u, p, t):
    return x + next(SAMPLES)  # refused


@refused("dict, set or cache")
def cache_by_time(x, u, p, t):
    if t not in CACHE:
        CACHE[t] = math.sin(t)  # refused
    return CACHE[t]


@remembers
def on_the_function(x, u, p, t):
    before = getattr(on_the_function, "last", 0.0)  # refused
    on_the_function.last = x[0]
    return x[0] - before


class Backlash:
    def __init__(self):
        self.side = 0.0

    def __call__(self, x, u, p, t):
        if abs(x[0] - self.side) > 2:  # refused
            self.side = x[0]
        return self.side


class Sequencer:
    phase = "fill"

    def rhs(self, x, u, p, t):
        if self.phase == "fill" and x[0] > 2:  # refused
            self.phase = "heat"
        elif self.phase == "heat" and x[1] > 2:
            self.phase = "drain"
        return -x if self.phase == "drain" else x


def with_filter():
    level = 0.0

    def low_pass(x, u, p, t):
        nonlocal level
        level = 0.9 * level + 0.1 * u[0]  # refused
        return level

    return low_pass


class Stages:
    """Its result changes only after six events."""

    def __init__(self):
        self.stage = 0

    def __call__(self, x, u, p, t):
        if x[0] > 2:
            self.stage += 1  # refused
        return x if self.stage < 6 else -x


remembers(Backlash())
remembers(Sequencer().rhs)
remembers(with_filter())
remembers(Stages())


@functools.cache
def controller():
    return {"on": False}


@remembers
def latch_in_a_cached_object(x, u, p, t):
    state = controller()  # refused
    if x[0] > 2.5:
        state["on"] = True
    return x * state["on"]


FLAGS, MAILBOX = argparse.Namespace(tripped=False), queue.Queue()
LONG_LOG, LONG_HISTORY = [0.0] * 70_000, [0.0] * 70_000
LARGE_RECORD = np.zeros(70_000)
MAILBOX.put(0.0)


@remembers
def latch_in_a_library_object(x, u, p, t):
    if x[0] > 2.5:
        FLAGS.tripped = True  # refused
    return x * FLAGS.tripped


@remembers
def delay_in_a_queue(x, u, p, t):
    MAILBOX.put(u[0])  # refused
    return MAILBOX.get()


@traces
def adds_to_a_long_log(x, u, p, t):
    LONG_LOG.append(x[0])
    return -x


@remembers
def reads_a_long_history(x, u, p, t):
    LONG_HISTORY.append(x[0])  # refused
    return LONG_HISTORY[-100]


@refused("too large")
def writes_a_large_record(x, u, p, t):
    LARGE_RECORD[0] = x[0]  # refused
    return x


class Tank:
    evaluations = 0

    def outflow(self, level):
        Tank.evaluations += 1
        self.flow = 0.3 * level
        return self.flow

    def smoothed(self, x, u, p, t):
        if not hasattr(self, "last"):  # refused
            self.last = x
        return x - self.last


TANKS = np.array([Tank(), Tank(), Tank()])


@traces
def objects_in_an_array(x, u, p, t):
    return [tank.outflow(level) for tank, level in zip(TANKS, x, strict=True)]


remembers(Tank().smoothed)
CLOCK = {"time": 0.0}


@remembers
def own_clock(x, u, p, t):
    CLOCK["time"] += 0.1  # refused
    return x * (CLOCK["time"] > 100)


REGISTER = array.array("b", [0])


@remembers
def latch_in_a_register(x, u, p, t):
    if x[0] > 2.5:
        REGISTER[0] = 1  # refused
    return x * REGISTER[0]
