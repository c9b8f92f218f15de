"""One record of 10⁶ rows against a member of a batch and against a bare simulation in C."""

import argparse
import os
from collections.abc import Iterator
from functools import partial
from statistics import geometric_mean
from unittest import mock

import numpy as np

from benches import hardware
from benches.cases import Case, make_case
from benches.peers import BACK_ENDS, c_runner
from benches.peers.greyfit_runner import define
from benches.tabulate import number, section
from benches.trials import seconds_per_call
from benches.workloads import FIRST_FIVE, WORKLOADS
from greyfit import _core

STEPS, MEMBERS = 1_000_000, 64
# The satellites and the network have no damping.
FORGETTING = ("logistic", "tanks-rk4", "pendulum-rk4", "chain")


def timings(case: Case) -> list[float]:
    """Of the cost, the gradient, JᵀJ and a member's gradient, in nanoseconds per step."""
    problem, v, batch = define(case), case.point, case.batch[:MEMBERS]
    (cost, *_), (gradient, *_) = problem.value_and_grad(batch)
    found = problem.value_and_grad(v)
    np.testing.assert_allclose(found[0], cost, rtol=1e-12)
    np.testing.assert_allclose(found[1], gradient, rtol=0, atol=1e-11 * np.abs(gradient).max())
    calls = problem.value, problem.value_and_grad, problem._problem.engine.normals
    seconds = [seconds_per_call(partial(call, v)) for call in calls]
    seconds.append(seconds_per_call(partial(problem.value_and_grad, batch)) / MEMBERS)
    return [1e9 * each / case.steps for each in seconds]


def tables(steps: int) -> Iterator[str]:
    cases = {name: make_case(WORKLOADS[name], steps) for name in FORGETTING}
    floors = {
        name: 1e9 * seconds_per_call(c_runner.simulation(cases[name])) / steps
        for name in FORGETTING
        if name in FIRST_FIVE
    }
    for backend in (name for name in _core.backends() if name in ("avx512", *BACK_ENDS)):
        with mock.patch.dict(os.environ, {"GREYFIT_BACKEND": backend}):
            found = {name: timings(case) for name, case in cases.items()}
        of_member = {name: times[1] / times[3] for name, times in found.items()}
        of_c = {name: found[name][1] / floor for name, floor in floors.items()}
        rows = [
            [
                name,
                *map(number, times),
                *(number(of[name]) if name in of else "" for of in (of_member, of_c)),
            ]
            for name, times in found.items()
        ]
        means = (number(geometric_mean(of.values())) for of in (of_member, of_c))
        header = [
            "workload",
            "cost",
            "gradient",
            "JᵀJ",
            "a member's gradient",
            "gradient ÷ that",
            "÷ C's simulation",
        ]
        yield section(
            f"{backend}, ns per step", header, [*rows, ["geometric mean", *[""] * 4, *means]]
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benches.long_records", description=__doc__)
    parser.add_argument("--steps", type=int, default=STEPS)
    steps = parser.parse_args().steps
    print(hardware.describe())
    for table in tables(steps):
        print("", table, sep="\n", flush=True)
