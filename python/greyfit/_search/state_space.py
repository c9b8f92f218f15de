"""A linear model without physics, started from the data.

Each estimate of A and C from `subspace.py` is made stable. The outputs are linear in all else, so
one Gauss-Newton step completes it, and the one that simulates best is kept.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from greyfit._base.arrays import Array
from greyfit._base.errors import InputError
from greyfit._cost.checks import check_measured
from greyfit._cost.define import define_problem
from greyfit._cost.problem import FitProblem
from greyfit._cost.visits import root_or_one
from greyfit._model.initial_state import read_x0
from greyfit._model.linear import linear_functions
from greyfit._model.param import Param, unjoined
from greyfit._model.record import Record
from greyfit._model.spec import ModelSpec
from greyfit._search.subspace import count_windows, dynamics, least_horizon, stabilised
from greyfit._solve.point import Point

MAX_ORDER = 100
# Rows count as evenly spaced if no interval is off by this share of the usual one.
JITTER = 0.5
# The slowest pole at the start decays by at least this much over the longest record.
LEAST_DECAY = 0.01
# A direction of the state that moves less than this share of the liveliest is not blown up further.
LEAST_MOTION = 1e-3


def _check(records: Sequence[Record]) -> None:
    first = records[0]
    for index, data in enumerate(records):
        if (data.n_inputs, data.n_outputs) != (first.n_inputs, first.n_outputs):
            raise InputError(
                f"record {index} has {data.n_inputs} inputs and {data.n_outputs} outputs, but "
                f"record 0 has {first.n_inputs} and {first.n_outputs}"
            )
    check_measured(records)
    is_measured = np.any([np.isfinite(data.y).any(axis=0) for data in records], axis=0)
    if not is_measured.all():
        raise InputError(f"the output {first.output_names[is_measured.argmin()]} is all NaN")
    steps = [np.diff(data.t) for data in records]
    in_order = np.sort(np.concatenate(steps))
    usual = in_order[(len(in_order) - 1) // 2] if len(in_order) else 1.0
    for index, own in enumerate(steps):
        if len(odd := np.flatnonzero(~(np.abs(own - usual) < JITTER * usual))):
            raise InputError(
                f"a model in discrete time needs evenly spaced rows, but record {index} has a step "
                f"of {own[odd[0]]:g} after row {odd[0]}, where most are {usual:g}. Split the "
                "record there, resample it, or fill the gap with rows whose y is NaN"
            )


def _filled(rows: Array) -> Array:
    """Straight lines across the gaps, which do for a start."""
    for column in rows.T:
        known = np.flatnonzero(~np.isnan(column))
        if len(known) < len(column):
            column[:] = np.interp(np.arange(len(column)), known, column[known]) if len(known) else 0
    return rows


def _model(values: dict[str, Array], sizes: dict[str, Array], x0: Array) -> ModelSpec:
    """A model without inputs lacks the matrices that would be empty."""
    names = [name for name in sizes if values[name].size]
    params = {name: Param(values[name], fixed=name == "u_offset") for name in names}
    entries = [np.broadcast_to(sizes[name], values[name].shape).ravel() for name in names]
    start, states = read_x0(Param(x0), params)
    return ModelSpec(
        linear_functions(),
        params,
        start,
        states,
        has_output=True,
        matrix_sizes=tuple(np.concatenate(entries).tolist()),
    )


def _completed(problem: FitProblem, transition: Array, sensing: Array) -> tuple[float, Array]:
    """The least cost with that A and that C, and its v."""
    unknowns, point = problem.unknowns, Point.at(problem.start)
    for name, matrix in (("A", transition), ("C", sensing)):
        places = unknowns.all_places[unknowns.entries(name)]
        point.v[places], point.pinned[places] = matrix, True
    model = point.objective(problem).quadratic(point.v)
    free = ~point.pinned & (model.diagonal() > 0)
    v = point.v + model.solve(-model.gradient, np.where(free, 1e-9 * model.diagonal(), 1.0), free)
    return (problem.value(v), v) if np.isfinite(v).all() else (math.inf, point.v)


def _whitening(problem: FitProblem, v: Array) -> tuple[Array, Array]:
    """T and its inverse, such that the entries of T x are uncorrelated and of unit size."""
    states = np.concatenate(
        [problem.engine.trajectory(v, i)[0] for i in range(len(problem.records))]
    )
    squares, axes = np.linalg.eigh(states.T @ states / len(states))
    sizes = root_or_one(np.maximum(squares, LEAST_MOTION**2 * squares.max()))[::-1]
    return (axes[:, ::-1] / sizes).T, axes[:, ::-1] * sizes


def state_space(given: Sequence[Record], order: int) -> ModelSpec:
    _check(given)
    records = [replace(data, x0=None, params={}) for data in given]
    n_inputs, n_outputs = records[0].n_inputs, records[0].n_outputs
    tables = [np.hstack([data.u, data.y]) for data in records]
    if count_windows(tables, horizon := least_horizon(order, n_outputs)) <= order:
        raise InputError(
            f"order={order} needs a record of at least {2 * horizon + order} rows, or several of "
            f"{2 * horizon}; the longest has {max(map(len, records))}"
        )
    joined = np.concatenate(tables)
    means, spreads = np.nanmean(joined, axis=0), root_or_one(np.nanvar(joined, axis=0))
    # Rounding leaves a constant signal a spread of its own.
    spreads = np.where(spreads > 1e-12 * np.abs(means), spreads, np.abs(means))
    (u_means, y_means), (u_sizes, y_sizes) = (np.split(a, [n_inputs]) for a in (means, spreads))
    sizes = {"A": np.ones(1), "B": 1 / u_sizes, "C": y_sizes[:, None]}
    sizes |= {"D": y_sizes[:, None] / u_sizes, "y_offset": y_sizes, "u_offset": u_sizes}
    values = {"A": np.zeros((order, order)), "B": np.zeros((order, n_inputs))}
    values |= {"C": np.zeros((n_outputs, order)), "D": np.zeros((n_outputs, n_inputs))}
    values |= {"y_offset": y_means, "u_offset": u_means}
    blank = _model(values, sizes, np.zeros(order))
    problem = define_problem(blank, records, weights=y_sizes**-2).compile()

    signals = [_filled((table - means) / spreads) for table in tables]
    radius = math.exp(-LEAST_DECAY / problem.n_steps)
    with np.errstate(all="ignore"):
        candidates = [
            _completed(problem, stabilised(transition, radius), y_sizes[:, None] * sensing)
            for transition, sensing in dynamics(signals, n_inputs, order)
        ]
    v = min(candidates, key=lambda candidate: candidate[0])[1]
    values |= unjoined(problem.unknowns.named, problem.unknowns.all_params(v))
    forth, back = _whitening(problem, v)
    values |= {"A": forth @ values["A"] @ back, "B": forth @ values["B"], "C": values["C"] @ back}
    model = _model(values, sizes, forth @ v[problem.unknowns.x0_places[0]])
    inputs, outputs = records[0].input_names, records[0].output_names
    return replace(model, functions=blank.functions, input_names=inputs, output_names=outputs)
