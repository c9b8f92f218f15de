"""The fixed cost of one call to `value_and_grad`, against small NumPy calls."""

from dataclasses import dataclass

import numpy as np

from benches import tabulate
from benches.cases import STEPS, make_case
from benches.peers.greyfit_runner import define
from benches.trials import seconds_per_call
from benches.workloads import WORKLOADS

WORKLOAD = "satellite-euler"
SHORT = 50
CALLS_IN_A_ROW = 200


@dataclass(frozen=True)
class Overhead:
    """All in seconds."""

    short_call: float
    long_step: float
    five_numpy_calls: float

    @property
    def fixed(self) -> float:
        return self.short_call - SHORT * self.long_step


def measure() -> Overhead:
    a, b, add = np.ones(3), np.ones(3), np.add

    def five_calls() -> None:
        add(a, b)
        add(a, b)
        add(a, b)
        add(a, b)
        add(a, b)

    return Overhead(
        _time_call(SHORT, CALLS_IN_A_ROW),
        _time_call(STEPS, 1) / STEPS,
        seconds_per_call(five_calls, CALLS_IN_A_ROW),
    )


def _time_call(steps: int, number: int) -> float:
    case = make_case(WORKLOADS[WORKLOAD], steps)
    problem, point = define(case), case.point
    return seconds_per_call(lambda: problem.value_and_grad(point), number)


def markdown(overhead: Overhead) -> str:
    times = {
        f"whole call at T = {SHORT}": overhead.short_call,
        f"{SHORT} steps at the rate of T = {STEPS:,}": SHORT * overhead.long_step,
        "overhead, their difference": overhead.fixed,
        "five calls of `np.add(a, b)` on 3-element arrays": overhead.five_numpy_calls,
    }
    rows = [[name, tabulate.number(1e6 * seconds)] for name, seconds in times.items()]
    return tabulate.section(f"One `value_and_grad` call on {WORKLOAD}", ["time of", "µs"], rows)
