"""Tell whether the model has a mode too fast for the sampling."""

from __future__ import annotations

import math

import numpy as np

from greyfit._base.arrays import Array
from greyfit._engine.choice import run_states
from greyfit._model.record import Record
from greyfit._model.spec import ModelSpec
from greyfit._trace.evaluate import evaluate, with_jacobian

PROBED_ROWS, MAX_PROBED_STATES, MAX_PROBED_NODES = 200, 40, 2000
# No method follows half a period per sample with fewer fixed steps than this.
ALIASING_SUBSTEPS = 16


def _frequency(model: ModelSpec, head: Record, states: Array, dt: float) -> float:
    """The median over some rows of the fastest ringing that outlasts a sample. NaN if the
    right-hand side's Jacobian is not finite."""
    step, nx = model.equations(head.n_inputs).step, len(model.states)
    params = np.tile(model.record_values(head), (len(head), 1))
    rows = np.column_stack([states, head.u, params, head.t])
    jacobians = evaluate(with_jacobian(step, nx), rows)[:, nx:].reshape(-1, nx, nx)
    if not np.isfinite(jacobians).all():
        return math.nan
    modes = np.linalg.eigvals(jacobians).astype(complex)
    return float(np.median(np.where(modes.real * dt > -1, modes.imag, 0).max(axis=1)))


def aliasing_advice(model: ModelSpec, data: Record) -> str:
    """Words of warning if the model rings above the Nyquist frequency of an even record."""
    scheme, dt = model.scheme, data.dt
    if scheme is None or dt is None or not 2 <= len(model.states) <= MAX_PROBED_STATES:
        return ""
    if isinstance(scheme.substeps, int) and scheme.substeps < ALIASING_SUBSTEPS:
        return ""
    if model.equations(data.n_inputs).step.extent > MAX_PROBED_NODES:
        return ""
    # Most models are far from it, and the first row shows that without a simulation.
    nyquist, start = math.pi / dt, model.initial_state(data).values.value
    if _frequency(model, data.rows(0, 1), start[None], dt) < nyquist / 4:
        return ""
    head = data.rows(0, PROBED_ROWS)
    frequency = _frequency(model, head, run_states(model, head), dt)
    if not frequency > nyquist:
        return ""
    return (
        f"The model rings at {frequency:.3g} radians per unit of time, above the record's Nyquist "
        f"frequency of {nyquist:.3g}, so this may be an alias. Bound the parameters."
    )
