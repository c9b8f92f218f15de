"""Tell whether an explicit method fails because the model is stiff."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from greyfit._data import Data
from greyfit._evaluate import evaluate, with_jacobian
from greyfit._integrate import METHODS
from greyfit._model import Model
from greyfit._records import run

PROBED_ROWS, PROBE_SUBSTEPS = 200, 32
MAX_PROBED_NODES = 2000


def stiffness_advice(model: Model, data: Data) -> str:
    """Words that name the stiff method, if the model's first rows on `data` call for it.

    The explicit trajectory cannot be trusted, so the decay rates are read along an implicit one.
    """
    scheme = model._scheme
    if scheme is None or math.isinf(METHODS[scheme.method].stability) or len(data) < 2:
        return ""
    step, nx = model._equations(data.u.shape[1]).step, len(model.states)
    if len(step.nodes) + nx**3 > MAX_PROBED_NODES * PROBE_SUBSTEPS:
        return ""
    substeps = PROBE_SUBSTEPS if len(step.nodes) + nx**3 <= MAX_PROBED_NODES else 1
    head = data._rows(0, PROBED_ROWS, x0=data._x0)
    states = run(
        model._changed(scheme=replace(scheme, method="rosenbrock", substeps=substeps)), head
    )[0]
    params = np.tile(model._flat().value, (len(head), 1))
    rows = np.column_stack([states, head.u, params, head.t])
    jacobians = evaluate(with_jacobian(step, range(nx)), rows)[:, nx:].reshape(-1, nx, nx)
    if not np.isfinite(jacobians).all():
        return ""
    decay = -np.linalg.eigvals(jacobians).real.min(axis=1)
    needed = (
        float(np.max(np.maximum(decay[:-1], decay[1:]) * np.diff(head.t)))
        / METHODS[scheme.method].stability
    )
    if needed <= scheme.substeps:
        return ""
    return (
        f"The model is stiff: it has a mode that decays at a rate of {decay.max():.2g}, for which "
        f"{scheme.method} needs {math.ceil(needed):,} substeps just to be stable. "
        'Use method="rosenbrock" in Model.from_ode.'
    )
