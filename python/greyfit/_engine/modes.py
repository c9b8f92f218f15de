"""Tell whether the model has a mode too fast for its integrator, or for the sampling."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from greyfit._base.arrays import Array
from greyfit._engine.choice import run_states
from greyfit._model.integrators import METHODS
from greyfit._model.record import Record
from greyfit._model.spec import ModelSpec
from greyfit._trace.evaluate import evaluate, with_jacobian

PROBED_ROWS, PROBE_SUBSTEPS = 200, 32
MAX_PROBED_NODES = 2000
# No method follows half a period per sample with fewer substeps than this.
ALIASING_SUBSTEPS = 16


def _modes(model: ModelSpec, head: Record, states: Array) -> NDArray[np.complex128]:
    """The eigenvalues of the right-hand side's Jacobian at each row; NaN if one is not finite."""
    step, nx = model.equations(head.n_inputs).step, len(model.states)
    params = np.tile(model.flat_params().value, (len(head), 1))
    rows = np.column_stack([states, head.u, params, head.t])
    jacobians = evaluate(with_jacobian(step, range(nx)), rows)[:, nx:].reshape(-1, nx, nx)
    if not np.isfinite(jacobians).all():
        return np.full(states.shape, np.nan, dtype=complex)
    return np.linalg.eigvals(jacobians).astype(complex)


def aliasing_advice(model: ModelSpec, data: Record) -> str:
    """Words of warning if the model rings above the Nyquist frequency of an even record."""
    scheme, dt = model.scheme, data.dt
    if scheme is None or dt is None or scheme.substeps < ALIASING_SUBSTEPS:
        return ""
    if len(model.states) ** 3 > MAX_PROBED_NODES * PROBE_SUBSTEPS:
        return ""
    head = data.rows(0, PROBED_ROWS)
    modes = _modes(model, head, run_states(model, head))
    frequency = float(np.median(np.where(modes.real * dt > -1, modes.imag, 0).max(axis=1)))
    if not frequency > math.pi / dt:
        return ""
    return (
        f"The model rings at {frequency:.3g} radians per unit of time, above the record's Nyquist "
        f"frequency of {math.pi / dt:.3g}, so this may be an alias. Bound the parameters."
    )


def stiffness_advice(model: ModelSpec, data: Record) -> str:
    """Words that name the stiff method, if the model's first rows on `data` call for it.

    The explicit trajectory cannot be trusted, so the decay rates are read along an implicit one.
    """
    scheme = model.scheme
    if scheme is None or math.isinf(METHODS[scheme.method].stability) or len(data) < 2:
        return ""
    step, nx = model.equations(data.n_inputs).step, len(model.states)
    if len(step.nodes) + nx**3 > MAX_PROBED_NODES * PROBE_SUBSTEPS:
        return ""
    substeps = PROBE_SUBSTEPS if len(step.nodes) + nx**3 <= MAX_PROBED_NODES else 1
    head = data.rows(0, PROBED_ROWS)
    implicit = replace(model, scheme=replace(scheme, method="rosenbrock", substeps=substeps))
    states = run_states(implicit, head)
    decay = -_modes(model, head, states).real.min(axis=1)
    needed = (
        float(np.max(np.maximum(decay[:-1], decay[1:]) * np.diff(head.t)))
        / METHODS[scheme.method].stability
    )
    if not needed > scheme.substeps:
        return ""
    return (
        f"The model is stiff: it has a mode that decays at a rate of {decay.max():.2g}, for which "
        f"{scheme.method} needs {math.ceil(needed):,} substeps just to be stable. "
        'Use method="rosenbrock" in Model.from_ode.'
    )
