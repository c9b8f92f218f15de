"""Compose what happens at one row, and within its interval, into functions, and compile them."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import greyfit._core as core
from greyfit._engine.row_cost import RowCost
from greyfit._model.equations import Equations
from greyfit._model.integrators import HOLDS, Scheme, Tolerance, interpolated
from greyfit._model.sensors import outputs_at_zero_and_one, sensed_states
from greyfit._trace import Function, Graph, SymbolArray, as_nodes, call, new_inputs
from greyfit._trace.broadcast import where
from greyfit._trace.graph import LEAST_WHOLE

# The data streams, in the order in which a block lists them.
Y, U, T, W = range(4)


@dataclass(frozen=True)
class Stage:
    """All that decides the compiled code. Record lengths and values are no part of it.

    Its `repr` enters the fingerprint of a sweep on disk. So a new name for any field or class in it
    keeps the sweeps of earlier releases from resuming.
    """

    equations: Equations
    scheme: Scheme | None
    # For each entry of the parameters its value if it is fixed, else None.
    fixed: tuple[float | None, ...]
    free_states: tuple[int, ...]
    # Whether the records list their times, and whether those are uneven.
    timed: bool
    uneven: bool
    # None only simulates.
    cost: RowCost | None = None
    # "none", "outputs" (one for each) or "rows" (one for each value).
    weights: str = "none"
    # What a trajectory's outputs are: "model", or "nudged", the states of a run in which those that
    # are outputs are set to their measurements.
    outputs: str = "model"

    def halo(self) -> tuple[int, int]:
        """How many rows of inputs and times before and after its own a row reads."""
        if self.scheme is None:
            return 0, 0
        before, after = HOLDS[self.scheme.hold]
        return before, max(after, int(self.uneven))

    def tolerances(self) -> tuple[float, ...]:
        """The last constants of each record; see `Scheme::controlled` in the core."""
        tolerance = None if self.scheme is None else self.scheme.tolerance
        return () if tolerance is None else (*tolerance.atol, tolerance.rtol)

    def uses_time(self) -> bool:
        penalties = [] if self.cost is None else [part.function for part in self.cost.penalties]
        functions = [self.equations.step, self.equations.output, *penalties]
        return any(function.reads(self.equations.sizes.time) for function in functions)


@dataclass(frozen=True)
class Signature:
    """The meaning of a stage function's inputs and outputs; see `Signature` in the core."""

    n_states: int
    n_params: int
    n_constants: int
    widths: tuple[int, ...]
    columns: tuple[tuple[int, int], ...]
    n_residuals: int
    n_squared: int
    n_outputs: int
    free_states: tuple[int, ...]


def parameters(graph: Graph, fixed: tuple[float | None, ...]) -> SymbolArray:
    """New inputs for the free parameters, among the values of the fixed ones."""
    values = SymbolArray(np.array(fixed, dtype=float))
    is_free = np.isnan(values.codes)
    values[is_free] = new_inputs(graph, int(is_free.sum()))
    return values


@dataclass(frozen=True)
class Composed:
    row: Function
    # In continuous time, the right-hand side in a row's interval; see `Engine::new` in the core.
    field: Function | None
    signature: Signature


@dataclass(frozen=True)
class _CoreScheme:
    method: str
    substeps: int | None
    has_atol: bool
    is_forgiving: bool


class _Composer:
    def __init__(self, stage: Stage, graph: Graph) -> None:
        self.stage, self.graph = stage, graph
        sizes, n_outputs = stage.equations.sizes, stage.equations.output.n_outputs
        self.widths = (
            0 if stage.cost is None else n_outputs,
            sizes.n_inputs,
            int(stage.timed),
            n_outputs if stage.weights == "rows" else 0,
        )
        self.columns: list[tuple[int, int]] = []
        self.x = new_inputs(self.graph, sizes.n_states)
        self.p = parameters(self.graph, stage.fixed)
        self.dt = new_inputs(self.graph, 1)[0]
        self.sqrt_weights = new_inputs(self.graph, n_outputs * (stage.weights == "outputs"))
        new_inputs(self.graph, len(stage.tolerances()))
        row = new_inputs(self.graph, 1)[0]
        before, after = stage.halo()
        shifts = range(-before, after + 1)
        self.u = {shift: self.read(U, before + shift) for shift in shifts}
        self.times = {shift: self.read(T, before + shift) for shift in shifts}
        self.t = self.times[0][0] if stage.timed else row * self.dt

    def read(self, stream: int, row: int) -> SymbolArray:
        width = self.widths[stream]
        self.columns += [(stream, row * width + channel) for channel in range(width)]
        return new_inputs(self.graph, width)

    def field(self, scheme: Scheme, x: SymbolArray) -> Function:
        """It takes two inputs more than the row does, so it is made last."""
        graph, (before, after) = self.graph, HOLDS[scheme.hold]
        for_hold, for_time = new_inputs(graph, 2)
        shifts = sorted(range(-before, after + 1), key=lambda shift: (abs(shift - 0.5), shift))
        positions: list[Any] = [float(shift) for shift in shifts]
        interval = self.dt
        if self.stage.uneven:
            interval = self.times[1][0] - self.t
            positions[2:] = [(self.times[shift][0] - self.t) / interval for shift in shifts[2:]]
        u = interpolated(positions, [self.u[shift] for shift in shifts], for_hold)
        if after and scheme.tolerance is None:
            # Nothing locates a jump between fixed steps, so the last stage sees the very sample.
            u = where(for_hold == 1.0, self.u[1], u)
        point = [x, u, self.p, self.t + for_time * interval]
        return graph.finish(
            as_nodes(graph, [call(graph, self.stage.equations.step, point), interval])
        )

    def nudged(self) -> SymbolArray:
        """With each sensed state set to what its measurement says: y = offset + gain · x."""
        equations, y, x = self.stage.equations, self.read(Y, 0), self.x.copy()
        at_zero, at_one = outputs_at_zero_and_one(
            self.graph, equations, [self.u[0], self.p, self.t]
        )
        states, outputs = (
            np.array(list(sensed_states(equations).items()), dtype=int).reshape(-1, 2).T
        )
        sensed = (y[outputs] - at_zero[outputs]) / (at_one[outputs] - at_zero[outputs])
        x[states] = where(abs(sensed) < math.inf, sensed, x[states])
        return x

    def compose(self) -> Composed:
        stage, graph = self.stage, self.graph
        nudged = stage.outputs == "nudged"
        following = x = self.nudged() if nudged else self.x
        point = [x, self.u[0], self.p, self.t]
        outputs = x if nudged else call(graph, stage.equations.output, point)
        residuals: Any = []
        n_squared, extra = 0, 0.0
        if stage.cost is not None and not nudged:
            y, by_row = self.read(Y, 0), self.read(W, 0)
            sqrt_weights = next((w for w in (by_row, self.sqrt_weights) if len(w)), None)
            residuals, n_squared, extra = stage.cost.build(graph, point, outputs, y, sqrt_weights)
        if stage.scheme is None:
            following = call(graph, stage.equations.step, point)
            if nudged:
                following = where(abs(following) < math.inf, following, x)
        row = graph.finish(as_nodes(graph, [following, residuals, extra, outputs]))
        signature = Signature(
            len(self.x),
            stage.fixed.count(None),
            1 + len(self.sqrt_weights) + len(stage.tolerances()),
            self.widths,
            tuple(self.columns),
            len(residuals),
            n_squared,
            len(outputs),
            stage.free_states,
        )
        field = None if stage.scheme is None else self.field(stage.scheme, self.x)
        return Composed(row, field, signature)


def compose(stage: Stage, *, keep_origins: bool = False) -> Composed:
    """With `keep_origins`, the nodes remember where the user's code made them."""
    # Arrays would only slow down a model that is written out number by number.
    has_loops = stage.equations.step.has_loops or stage.equations.output.has_loops
    graph = Graph(keep_origins=keep_origins, least_whole=LEAST_WHOLE if has_loops else math.inf)
    return _Composer(stage, graph).compose()


def compiled(stage: Stage, backend: str) -> tuple[core.Engine, Signature]:
    """Stages that differ only in the values of their tolerances share their code."""
    if stage.scheme is not None and (tolerance := stage.scheme.tolerance) is not None:
        blank = Tolerance(atol=(0.0,) * len(tolerance.atol))
        stage = replace(stage, scheme=replace(stage.scheme, substeps=blank))
    return compile_stage(stage, backend)


@functools.lru_cache(maxsize=32)
def compile_stage(stage: Stage, backend: str) -> tuple[core.Engine, Signature]:
    composed, scheme, field = compose(stage), stage.scheme, None
    if scheme is not None and composed.field is not None:
        count = scheme.substeps if isinstance(scheme.substeps, int) else None
        has_atol, is_nudged = len(stage.tolerances()) > 1, stage.outputs == "nudged"
        field = composed.field.for_core(), _CoreScheme(scheme.method, count, has_atol, is_nudged)
    engine = core.Engine(composed.row.for_core(), field, composed.signature, backend)
    return engine, composed.signature
