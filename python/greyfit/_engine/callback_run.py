"""Run a model that cannot be traced: its trajectory, and its Jacobians along it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

import greyfit._core as core
from greyfit._base.arrays import Array, Indices, as_floats
from greyfit._base.errors import InputError
from greyfit._model.equations import Parameters, check_step_length, shapes_of, takes_time
from greyfit._model.functions import CallbackFunctions
from greyfit._model.param import Param, flat_names
from greyfit._model.record import Record, make_record
from greyfit._model.spec import ModelSpec
from greyfit._model.state_function import StateFunction

# The cube root of the rounding error balances the two errors of a central difference.
RELATIVE_STEP = 6e-6
CHECKED_ROWS = 20
CHECK_TOLERANCE = 1e-4


class _Callback:
    def __init__(self, function: Callable[..., Any], role: str, data: Record) -> None:
        self.function, self.role, self.u = function, role, data.u
        self.times = data.t if takes_time(function, role) else None
        self.length: int | None = None

    def raw(self, row: int, x: Array, p: Parameters) -> Any:
        """What the function returns, or None where its arithmetic breaks down."""
        core.check_deadline()
        time = () if self.times is None else (self.times[row],)
        try:
            with np.errstate(all="ignore"):
                result = self.function(x.copy(), self.u[row].copy(), p, *time)
        except ArithmeticError:
            return None
        except ValueError as error:
            # How the math module says NaN, before and since Python 3.14.
            if str(error).startswith(("math domain error", "expected a ")):
                return None
            raise
        if result is None:
            raise InputError(f"{self.role} returned None; is its return statement missing?")
        return result

    def __call__(self, row: int, x: Array, p: Parameters) -> Array:
        result = self.raw(row, x, p)
        if result is None:
            return np.full(self.length or 1, np.nan)
        values = as_floats(result, f"what {self.role} returns").ravel()
        if self.length not in (None, len(values)):
            raise InputError(
                f"{self.role} returned {len(values)} values at row {row}, but must return "
                f"{self.length}"
            )
        return values


def _difference(
    f: Callable[[float], Array], value: float, step: float, low: float, high: float
) -> Array:
    """A second-order derivative of `f` that stays within the bounds and where `f` is finite."""
    step = min(step, (high - low) / 4)
    if step > 0 and low <= value - step and value + step <= high:
        slope = (f(value + step) - f(value - step)) / (2 * step)
        if np.isfinite(slope).all():
            return slope
    for h in (step, -step):
        if h != 0 and low <= value + 2 * h <= high:
            slope = (4 * f(value + h) - 3 * f(value) - f(value + 2 * h)) / (2 * h)
            if np.isfinite(slope).all():
                return slope
    return f(value) * (0.0 if step == 0 else np.nan)


def _by_parameter(f: Callable[[Array], Array], params: Array, entry: int, flat: Param) -> Array:
    """`flat` has the bounds, and the starting values as a guide to the sizes."""

    def at(value: float) -> Array:
        return f(np.where(np.arange(len(params)) == entry, value, params))

    size = max(abs(params[entry]), 1e-3 * abs(flat.value[entry]) or 1e-3)
    low, high = min(flat.min[entry], params[entry]), max(flat.max[entry], params[entry])
    return _difference(at, params[entry], RELATIVE_STEP * size, low, high)


class CallbackRun:
    """A model of callbacks on one record, at given parameters. A row whose time the next one
    repeats takes no step."""

    def __init__(
        self, model: ModelSpec, data: Record, params: Array, x0: Param, varied: Indices
    ) -> None:
        """`x0` has the bounds of the first state. Derivatives are for the `varied` entries."""
        assert isinstance(model.functions, CallbackFunctions)
        self.model, self.functions, self.data = model, model.functions, data
        self.params, self.x0, self.varied = params, x0, varied
        self.advances = np.diff(data.t) > 0
        self.flat, self.shapes = model.flat_params(), model.sizes(data.n_inputs).shapes
        self.p = Parameters(self.shapes, params)
        self.step = _Callback(self.functions.step, "step", data)
        self.output = _Callback(self.functions.output, "output", data)

    def count_outputs(self) -> int:
        """Also checks the length of what the step returns."""
        first = self.step.raw(0, self.x0.value, self.p)
        if first is not None:
            check_step_length(np.size(first), len(self.model.states), "step")
        outputs = self.output.raw(0, self.x0.value, self.p)
        return self.data.n_outputs if outputs is None else int(np.size(outputs))

    def simulate(self, states: Array, outputs: Array, x0: Array) -> None:
        self.step.length, self.output.length = states.shape[1], outputs.shape[1]
        states[:], outputs[:], states[0] = np.nan, np.nan, x0
        for row, x in enumerate(states):
            if not np.isfinite(x).all():
                break
            outputs[row] = self.output(row, x, self.p)
            if row + 1 < len(states):
                states[row + 1] = self.step(row, x, self.p) if self.advances[row] else x

    def _differences(self, f: _Callback, states: Array, rows: Any) -> Array:
        """∂f/∂(x, free parameters) at the given rows."""
        typical = np.abs(states).max(axis=0)
        floors = 1e-3 * np.where(typical > 0, typical, 1.0)
        free = self.varied.tolist()
        jacobians = np.empty((len(rows), f.length or 0, states.shape[1] + len(free)))
        for out, row in zip(jacobians, rows, strict=True):
            x = states[row]
            for i in range(len(x)):

                def at_state(value: float, i: int = i, x: Array = x, row: int = row) -> Array:
                    return f(row, np.where(np.arange(len(x)) == i, value, x), self.p)

                bounds = (self.x0.min[i], self.x0.max[i]) if row == 0 else (-np.inf, np.inf)
                step = RELATIVE_STEP * max(abs(x[i]), floors[i])
                out[:, i] = _difference(at_state, x[i], step, *bounds)
            for column, i in enumerate(free, len(x)):

                def at_params(moved: Array, x: Array = x, row: int = row) -> Array:
                    return f(row, x, Parameters(self.shapes, moved))

                out[:, column] = _by_parameter(at_params, self.params, i, self.flat)
        return jacobians

    def _given(self, states: Array, rows: Any) -> Array:
        assert self.functions.jacobians is not None
        jacobians = _Callback(self.functions.jacobians, "jacobians", self.data)
        nx, free = states.shape[1], ~self.flat.fixed
        out = np.full((len(rows), nx, nx + len(self.varied)), np.nan)
        for target, row in zip(out, rows, strict=True):
            pair = jacobians.raw(row, states[row], self.p)
            if pair is None:
                continue
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise InputError("jacobians must return the pair (∂step/∂x, ∂step/∂p)")
            jac_x, jac_p = (as_floats(part, "what jacobians returns") for part in pair)
            target[:, :nx] = _matrix(jac_x, "∂step/∂x", (nx, nx))
            if jac_p.size == nx * free.sum() and free[self.varied].all():
                columns, count = (np.cumsum(free) - 1)[self.varied], int(free.sum())
            else:
                columns, count = self.varied, len(free)
            target[:, nx:] = _matrix(jac_p, "∂step/∂p", (nx, count))[:, columns]
        return out

    def step_jacobians(self, states: Array) -> Array:
        rows, nx = np.flatnonzero(self.advances), states.shape[1]
        found = np.tile(np.eye(nx, nx + len(self.varied)), (len(self.advances), 1, 1))
        if self.functions.jacobians is None:
            found[rows] = self._differences(self.step, states, rows)
        else:
            found[rows] = self._given(states, rows)
        return found

    def output_jacobians(self, states: Array) -> Array:
        if not self.model.has_output:
            identity = np.eye(states.shape[1], states.shape[1] + len(self.varied))
            return np.broadcast_to(identity, (len(states), *identity.shape))
        return self._differences(self.output, states, range(len(states)))

    def check_jacobians(self, states: Array) -> None:
        states = states[np.isfinite(states).all(axis=1)]
        rows = np.unique(np.linspace(0, max(len(states) - 2, 0), CHECKED_ROWS).astype(int))
        given, differenced = self._given(states, rows), self._differences(self.step, states, rows)
        # In units of each state's and parameter's size, the differences are good to about 1e-8.
        sizes = np.concatenate([np.abs(states).max(axis=0), np.abs(self.params[self.varied])])
        sizes = np.where(sizes > 0, sizes, 1.0)
        slack = (
            CHECK_TOLERANCE * np.abs(differenced) + 1e-7 * sizes[: states.shape[1], None] / sizes
        )
        wrong = np.argwhere(np.isfinite(differenced) & ~(np.abs(given - differenced) <= slack))
        if len(wrong):
            at = tuple(wrong[0])
            names = [*self.model.states, *np.take(flat_names(self.shapes), self.varied)]
            raise InputError(
                f"jacobians gives {given[at]:.6g} for the derivative of the next {names[at[1]]} "
                f"with respect to {names[at[2]]} at row {rows[at[0]]}, but finite differences give "
                f"{differenced[at]:.6g}"
            )


def _matrix(array: Array, name: str, shape: tuple[int, int]) -> Array:
    if array.shape != shape and not (array.ndim < 2 and 1 in shape and array.size == max(shape)):
        raise InputError(
            f"jacobians returned {name} with shape {array.shape}, but it must be {shape}"
        )
    return array.reshape(shape)


def start_by_differences(
    model: ModelSpec, source: StateFunction, params: Array, varied: Indices
) -> tuple[Array, Array]:
    """A function for x0 at each row of `params`, and its derivatives for the `varied` entries."""
    shapes, flat = shapes_of(model.params), model.flat_params()

    def start(values: Array) -> Array:
        return np.concatenate([part.ravel() for _, part in source.on_numbers(shapes, values)])

    states = np.array([start(row) for row in params])
    slopes = [_by_parameter(start, row, entry, flat) for row in params for entry in varied]
    return states, np.reshape(slopes, (len(params), len(varied), states.shape[1])).swapaxes(1, 2)


def rates_by_differences(
    model: ModelSpec, points: tuple[Array, Array, Array, Array], varied: Indices
) -> tuple[Array, Array, Array]:
    """The change that a step makes at some [x, u, p, t]; see `equilibrium.Rates`."""
    count, nx = points[0].shape
    changes, slopes = np.full((count, nx), np.nan), np.full((count, nx, nx + len(varied)), np.nan)
    for member, (x, u, params, t) in enumerate(zip(*points, strict=True)):
        if np.isfinite(x).all():
            data = make_record(None, [u, u], None, [t, np.nextafter(t, np.inf)], None, None, None)
            run = CallbackRun(model, data, params, Param(x), varied)
            run.step.length = nx
            changes[member] = run.step(0, x, run.p) - x
            slopes[member] = run.step_jacobians(x[None])[0] - np.eye(*slopes.shape[1:])
    return changes, slopes, np.abs(points[0]) * (1 + np.abs(slopes[..., :nx]).sum(axis=2))
