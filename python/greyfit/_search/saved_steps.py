"""Let a result of format 1 with substeps="auto" simulate as it did: in the equal steps on which its
fit ended, on every record where those are as accurate as that fit asked."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from greyfit._cost.define import define_problem
from greyfit._engine.choice import run_records
from greyfit._model.param import replaced
from greyfit._model.record import Record
from greyfit._model.spec import ModelSpec
from greyfit._solve.shooting import segment_table

# Each method's order, and the error of one interval that format 1 accepted in any case.
_METHODS = {"euler": (1, 1e-3), "rk4": (4, 1e-6), "rosenbrock": (3, 1e-6)}


def with_saved_steps(model: ModelSpec, record: Record) -> ModelSpec:
    """Any other model, or this one on another record, stays under error control."""
    scheme, saved = model.scheme, model.saved_steps
    if scheme is None or saved is None or len(record) < 2 or record.t0 is not None:
        return model
    coarse, fine = (
        replace(model, scheme=replace(scheme, substeps=n * saved.substeps)) for n in (1, 2)
    )
    ((states, outputs),) = run_records(coarse, [record])
    # Each interval again, from the same state in twice as many steps.
    held = {name: replaced(param, fixed=True) for name, param in model.params.items()}
    blank = replace(record, y=np.zeros(outputs.shape))
    problem = define_problem(replace(fine, params=held), [blank]).compile()
    table = segment_table([blank], 1)
    table[-1, 2] -= 1
    ends = problem.engine.run_segments(problem.start, table, states[:-1]).ends
    order, tolerance = _METHODS[scheme.method]
    with np.errstate(all="ignore"):
        error = np.linalg.norm(ends.reshape(len(table), -1) - states[1:], axis=0) / (1 - 0.5**order)
        change, size = np.linalg.norm([np.diff(states, axis=0), states[:-1]], axis=1)
        allowed = max(tolerance, saved.accepted_error) * (change + 1e-7 * size)
    return coarse if (error <= allowed).all() else model
