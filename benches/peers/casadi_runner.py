"""CasADi, compiled: time each mode on one point, and the faster on the batch."""

from collections.abc import Iterator

import casadi as ca
import numpy as np

from benches.cases import Case
from benches.peers.casadi_formulations import modes, value_and_grad
from benches.peers.casadi_tools import SlowCompileError, bind
from benches.peers.exchange import serve
from benches.trials import (
    SCREEN_SECONDS,
    Evaluation,
    Measure,
    Trial,
    available_cores,
    time_best,
    time_once,
    winner,
)
from benches.workloads import Array


def run(case: Case) -> Iterator[Trial | str]:
    functions, singles = {}, {}
    for mode in modes(case.workload):
        try:
            first, functions[mode] = _first_gradient(case, mode)
        except SlowCompileError as error:
            yield f"{mode} mode was left out, {error}"
            continue
        evaluate = _single(case, functions[mode])
        singles[mode] = time_best(Measure.SINGLE, mode, evaluate, SCREEN_SECONDS)
        yield from (first, singles[mode])
    if singles:
        best = winner(singles)
        yield time_best(Measure.SINGLE, best, _single(case, functions[best]))
        yield time_best(Measure.BATCH_SINGLES, best, _batch(case, functions[best]))


def _first_gradient(case: Case, mode: str) -> tuple[Trial, ca.Function]:
    compiled = []

    def evaluate() -> tuple[Array, Array]:
        compiled.append(value_and_grad(case.workload, mode, case.steps))
        return _single(case, compiled[0])()

    return time_once(Measure.FIRST_GRADIENT, mode, evaluate), compiled[0]


def _record(case: Case) -> tuple[Array, Array]:
    return case.y[:1], np.hstack([case.y[1:], case.u[:-1]])


def _single(case: Case, function: ca.Function) -> Evaluation:
    return _evaluation(function, 1, case.point, *_record(case))


def _batch(case: Case, function: ca.Function) -> Evaluation:
    """A thread per core, each looping over its share of the points on one copy of the record."""
    cores, members = available_cores(), len(case.batch)
    share = -(-members // cores)
    threaded = function.map(share, [False, True, True], [False, False]).map(cores, "thread")
    points = np.resize(case.batch, (share * cores, case.point.size))
    copies = (np.tile(array, (cores, 1)) for array in _record(case))
    return _evaluation(threaded, members, points, *copies)


def _evaluation(function: ca.Function, members: int, *inputs: Array) -> Evaluation:
    call = bind(function, *inputs)

    def evaluate() -> tuple[Array, Array]:
        cost, grad = call()
        return cost[:members, 0], grad[:members]

    return evaluate


if __name__ == "__main__":
    serve(ca.__version__, run)
