"""greyfit with its default optimizer and tolerances."""

from importlib.metadata import version
from typing import Any

import greyfit as gf
from benches.fits.exchange import Fit, Task, serve
from benches.fits.silverbox import START, X0, acceleration


def duffing(x: Any, u: Any, p: Any) -> list[Any]:
    return [x[1], acceleration(x[0], x[1], u[0], [getattr(p, name) for name in START])]


def fit(task: Task, substeps: str) -> Fit:
    model = gf.Model.from_ode(
        duffing,
        output=lambda x, u, p: x[0],
        params=START,
        x0=list(X0),
        substeps="auto" if substeps == "auto" else int(substeps),
        hold="cubic",
    )
    data = gf.Data(u=task.u, y=task.y, dt=1.0)
    result = gf.fit(model, data, max_time=task.limit, progress=False)
    seconds = task.elapsed()
    return Fit(f"{version('greyfit')}, defaults", seconds, float(result.simulate(data).rmse[0]))


if __name__ == "__main__":
    serve(fit)
