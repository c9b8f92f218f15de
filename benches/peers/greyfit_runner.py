"""greyfit through its public interface, with default settings."""

from collections.abc import Iterator
from importlib.metadata import version
from typing import Any, Literal

import numpy as np

import greyfit as gf
from benches.cases import Case, make_case
from benches.peers.exchange import serve
from benches.trials import Measure, Trial, time_best
from benches.workloads import WARM_UP
from greyfit._engine.kernels import compile_stage


def define(case: Case, substeps: int | Literal["auto"] = 1) -> gf.Problem:
    """Build everything anew, down to the callback, so that nothing compiled is reused."""
    compile_stage.cache_clear()
    workload = case.workload

    def dynamics(x: Any, u: Any, p: Any) -> Any:
        return workload.dynamics(x, u, p, np)

    def output(x: Any, u: Any, p: Any) -> Any:
        return workload.outputs(x)

    options: dict[str, Any] = {
        "params": {name: gf.Param(value) for name, value in workload.params.items()},
        "x0": workload.x0,
        "output": workload.measured and output,
    }
    if workload.method == "rk4":
        model = gf.Model.from_ode(dynamics, substeps=substeps, **options)
    else:
        model = gf.Model(dynamics, **options)
    return gf.Problem(model, gf.Data(y=case.y, u=case.u if case.u.size else None, dt=workload.dt))


def run(case: Case) -> Iterator[Trial]:
    warm_up = make_case(WARM_UP, steps=10)
    define(warm_up).value_and_grad(warm_up.point)
    point, batch = case.point, case.batch
    yield time_best(Measure.FIRST_GRADIENT, "auto", lambda: define(case).value_and_grad(point))

    problem = define(case)
    yield time_best(Measure.SINGLE, "auto", lambda: problem.value_and_grad(point))
    yield time_best(Measure.SIMULATION, "auto", lambda: (problem.value(point), None))
    if not case.workload.batched:
        return
    yield time_best(Measure.BATCH_CALL, "auto", lambda: problem.value_and_grad(batch))
    gf.set_threads(1)
    yield time_best(Measure.BATCH_ONE_CORE, "auto", lambda: problem.value_and_grad(batch))


if __name__ == "__main__":
    serve(version("greyfit"), run)
