"""Choose the number of substeps by step doubling.

The error is that of a single sample interval, started from the simulated state, relative to how
far the state moves. It is the relative error of the rates that the scheme really integrates, and
unlike the error of the whole trajectory it stays meaningful for a chaotic system.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from greyfit._base.arrays import CHUNK_ROWS, Array, first_where, not_finite
from greyfit._base.errors import warn
from greyfit._engine.forcing import substeps_to_see
from greyfit._engine.layout import attach, plan_stage
from greyfit._engine.modes import stiffness_advice
from greyfit._engine.stage import Stage
from greyfit._model.integrators import METHODS, Scheme
from greyfit._model.param import Param
from greyfit._model.record import Record
from greyfit._model.spec import ModelSpec
from greyfit._model.unknowns import Unknowns

# Automatic choice stops here, or at a step of this many operations.
MAX_AUTO_SUBSTEPS = 1024
MAX_AUTO_NODES = 200_000
# At a kink or a jump the order of the method is lost, and this error is the most to ask for.
ROUGH_TOLERANCE = 1e-3
ROUGH_SUBSTEPS = 8


def substep_limit(model: ModelSpec, n_inputs: int) -> int:
    assert model.scheme is not None
    nodes = METHODS[model.scheme.method].stages * len(model.equations(n_inputs).step.nodes)
    return min(MAX_AUTO_SUBSTEPS, 2 ** int(math.log2(max(MAX_AUTO_NODES / nodes, 1))))


def _relative_error(
    stage: Stage, scheme: Scheme, model: ModelSpec, part: Record
) -> tuple[float, Array]:
    """The error over some rows, and the state at the last of them."""
    unknowns = Unknowns.of(model, [part])
    stage = replace(stage, scheme=scheme, free_states=unknowns.free_states)
    states, errors = np.empty((2, len(part), len(model.states)))
    attach(stage, [part], unknowns)[0].trajectory(0, unknowns.vector.value, states, errors)
    # No step size can follow a true blow-up, so only the first half of the way there counts.
    lost = first_where(states, not_finite)
    steps = len(part) - 1 if lost is None else max(lost[0] // 2, 1)
    with np.errstate(all="ignore"):
        error = np.linalg.norm(errors[:steps], axis=0) / (1 - 0.5 ** METHODS[scheme.method].order)
        change = np.linalg.norm(np.diff(states[: steps + 1], axis=0), axis=0)
        rounding = 1e-7 * np.linalg.norm(states[:steps], axis=0)
        relative = float(np.max(np.where(error == 0, 0, error / (change + rounding))))
    return (math.inf if math.isnan(relative) else relative), states[-1]


def choose_substeps(
    model: ModelSpec, records: Sequence[Record], budget: float = math.inf
) -> tuple[ModelSpec, float | None]:
    """The model with enough substeps for these records, and the error if the limit was too low.

    Once a simulation takes more than `budget` operations, the rough tolerance will do. The model
    remembers the error that was accepted, so that it makes the same choice again.
    """
    scheme = model.scheme
    if scheme is None or not model.auto_substeps:
        return model, None
    method, unknowns = METHODS[scheme.method], Unknowns.of(model, records)
    tolerance = max(method.tolerance, model.accepted_error)
    limit = substep_limit(model, records[0].n_inputs)
    stage = replace(plan_stage(model, records, unknowns), outputs="step error")
    work = sum(map(len, records)) * method.stages * len(stage.equations.step.nodes)
    worst, unmet = 0.0, None
    for data, x0 in zip(records, unknowns.x0, strict=True):
        state = x0.value
        needed = substeps_to_see(stage.equations, data, state, model.flat_params().value, limit)
        scheme = replace(scheme, substeps=max(scheme.substeps, needed))
        for start in range(0, len(data) - 1, CHUNK_ROWS):
            part = data.rows(start, start + CHUNK_ROWS + 1, x0=Param(state))
            least, previous = scheme, math.inf
            while True:
                error, state = _relative_error(stage, scheme, model, part)
                converges = error < previous / 2 ** (method.order - 1) and previous < math.inf
                rough = scheme.substeps >= ROUGH_SUBSTEPS and not converges
                costly = work * scheme.substeps > budget
                if error <= tolerance or ((rough or costly) and error <= ROUGH_TOLERANCE):
                    worst = max(worst, error)
                    break
                if scheme.substeps >= limit:
                    if math.isinf(error):  # no step size helps, and the simulation will say so
                        scheme = least
                    unmet = max(error, unmet or 0)
                    break
                scheme, previous = replace(scheme, substeps=2 * scheme.substeps), error
            if not np.isfinite(state).all():
                break
    return replace(model, scheme=scheme, accepted_error=1.5 * worst), unmet


def unmet_message(model: ModelSpec, data: Record, error: float) -> str:
    assert model.scheme is not None
    advice = "Give substeps as a number, or add rows with NaN outputs inside the longest intervals."
    return (
        f"With {model.scheme.substeps} substeps, the most that substeps='auto' takes, the "
        f"integration error per sample is still {error:.1g} of the state's change. "
        f"{stiffness_advice(model, data) or advice}"
    )


def with_chosen_substeps(model: ModelSpec, records: Sequence[Record]) -> ModelSpec:
    """The model with its substeps chosen, and a warning if they are too few."""
    model, unmet = choose_substeps(model, records)
    if unmet is not None:
        infinite = math.isinf(unmet)
        message = (
            stiffness_advice(model, records[0])
            if infinite
            else unmet_message(model, records[0], unmet)
        )
        if message:
            warn(message)
    return model
