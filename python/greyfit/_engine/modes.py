"""Tell whether the model has a mode too fast for the sampling."""

from __future__ import annotations

import functools
import math

import numpy as np

from greyfit._base.arrays import Array
from greyfit._engine.choice import run_states
from greyfit._model.record import Record
from greyfit._model.spec import ModelSpec
from greyfit._trace import Function
from greyfit._trace.evaluate import evaluate, with_jacobian

PROBED_ROWS, MAX_PROBED_STATES, MAX_PROBED_NODES = 200, 40, 2000
# No method follows half a period per sample with fewer fixed steps than this.
ALIASING_SUBSTEPS = 16


@functools.lru_cache(maxsize=16)
def _with_jacobian(step: Function, n_states: int) -> Function:
    return with_jacobian(step, n_states)


def _jacobians(model: ModelSpec, head: Record, states: Array, params: Array) -> Array:
    step, (rows, nx) = model.equations(head.n_inputs).step, states.shape
    points = np.column_stack(
        [states, head.u[:rows], params[None].repeat(rows, axis=0), head.times_of(0, rows)]
    )
    return evaluate(_with_jacobian(step, nx), points)[:, nx:].reshape(-1, nx, nx)


def _frequency(jacobians: Array, dt: float) -> float:
    """The median over some rows of the fastest ringing that outlasts a sample. NaN if the
    right-hand side's Jacobian is not finite."""
    if not np.isfinite(jacobians).all():
        return math.nan
    modes = np.linalg.eigvals(jacobians).astype(complex)
    return float(np.median(np.where(modes.real * dt > -1, modes.imag, 0).max(axis=1)))


def may_alias(model: ModelSpec, data: Record, start: Array, params: Array) -> bool:
    """Most models are far from it, and the first row shows that without a simulation."""
    scheme, dt = model.scheme, data.dt
    if scheme is None or dt is None or not 2 <= len(model.states) <= MAX_PROBED_STATES:
        return False
    if isinstance(scheme.substeps, int) and scheme.substeps < ALIASING_SUBSTEPS:
        return False
    if model.equations(data.n_inputs).step.extent > MAX_PROBED_NODES:
        return False
    first, limit = _jacobians(model, data, start[None], params), math.pi / dt / 4
    # By Bendixson, no mode rings faster than the norm of the antisymmetric part.
    return not (
        np.abs(first[0] - first[0].T).sum(axis=1).max() < 2 * limit or _frequency(first, dt) < limit
    )


def aliasing_advice(model: ModelSpec, data: Record) -> str:
    """Words of warning if a model that `may_alias` rings above the record's Nyquist frequency."""
    assert data.dt is not None
    head, nyquist = data.rows(0, PROBED_ROWS), math.pi / data.dt
    frequency = _frequency(
        _jacobians(model, head, run_states(model, head), model.record_values(head)), data.dt
    )
    if not frequency > nyquist:
        return ""
    return (
        f"The model rings at {frequency:.3g} radians per unit of time, above the record's Nyquist "
        f"frequency of {nyquist:.3g}, so this may be an alias. Bound the parameters."
    )
