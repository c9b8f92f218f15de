"""greyfit with its default method and optimizer."""

from importlib.metadata import version

import numpy as np

import greyfit as gf
from benches.hard.exchange import Task, serve
from benches.workloads import Array


def fit(task: Task) -> Array:
    problem = task.problem
    model = gf.Model.from_ode(
        lambda x, u, p: problem.rates(x, p.k),
        params={"k": gf.Param(problem.start(), log=True)},
        x0=gf.Param(problem.x0, fixed=True),
        rtol=task.rtol,
    )
    data = gf.Data(y=task.y, t=problem.t)
    result = gf.fit(model, data, weights=task.deviations**-2, progress=False)
    if not result.success:
        raise RuntimeError(result.message)
    return np.asarray(result.params["k"])


if __name__ == "__main__":
    serve(fit, f"greyfit {version('greyfit')}")
