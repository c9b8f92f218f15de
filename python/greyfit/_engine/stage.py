"""Compose everything that happens at one row into a single function, and compile it."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import greyfit._core as core
from greyfit._base.errors import InputError
from greyfit._engine.row_cost import RowCost
from greyfit._model.equations import Equations
from greyfit._model.integrators import HOLDS, METHODS, Hold, Scheme
from greyfit._model.sensors import outputs_at_zero_and_one, sensed_states
from greyfit._trace import Function, Graph, Symbol, as_nodes, call, new_inputs
from greyfit._trace.evaluate import with_jacobian
from greyfit._trace.graph import MAX_NODES
from greyfit._trace.symbol import known, select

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
    # What a trajectory's outputs are: "model"; "step error", how far the step moves when its
    # substeps are halved; "nodes", every intermediate value; or "nudged", the states of a run in
    # which those that are outputs are set to their measurements.
    outputs: str = "model"

    def halo(self) -> tuple[int, int]:
        """How many rows of inputs and times before and after its own a row reads."""
        if self.scheme is None:
            return 0, 0
        before, after = HOLDS[self.scheme.hold]
        return before, max(after, int(self.uneven))

    def uses_time(self) -> bool:
        penalties = [] if self.cost is None else [part.function for part in self.cost.penalties]
        functions = [self.equations.step, self.equations.output, *penalties]
        return any(self.equations.sizes.time in function.used_inputs() for function in functions)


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


def parameters(graph: Graph, fixed: tuple[float | None, ...]) -> list[Any]:
    """New inputs for the free parameters, among the values of the fixed ones."""
    return [Symbol(graph, graph.new_input()) if value is None else value for value in fixed]


@dataclass
class _Field:
    """The right-hand side within one sample interval."""

    graph: Graph
    equations: Equations
    hold: Hold
    p: list[Any]
    t: Any
    interval: Any

    def _point(self, x: list[Any], fraction: float) -> list[Any]:
        return [*x, *self.hold.at(fraction), *self.p, self.t + fraction * self.interval]

    def __call__(self, x: list[Any], fraction: float) -> list[Any]:
        return call(self.graph, self.equations.step, self._point(x, fraction))

    @functools.cached_property
    def _slopes(self) -> Function:
        sizes = self.equations.sizes
        wrt = [*range(sizes.n_states + sizes.n_inputs), sizes.time]
        return with_jacobian(self.equations.step, wrt, guarded=False)

    def linearised(self, x: list[Any], fraction: float) -> tuple[list[list[Any]], list[Any]]:
        nx = len(x)
        slopes = [known(s) for s in call(self.graph, self._slopes, self._point(x, fraction))[nx:]]
        width = len(slopes) // nx
        rows = [slopes[start : start + width] for start in range(0, len(slopes), width)]
        rates = [rate / self.interval for rate in self.hold.rate(fraction)] + [1.0]
        if len(self.hold.samples) == 1:
            return [row[:nx] for row in rows], [row[-1] for row in rows]
        drift = [sum(a * b for a, b in zip(row[nx:], rates, strict=True)) for row in rows]
        return [row[:nx] for row in rows], drift


class _Composer:
    def __init__(self, stage: Stage) -> None:
        self.stage, self.graph = stage, Graph(keep_origins=stage.outputs == "nodes")
        sizes, n_outputs = stage.equations.sizes, len(stage.equations.output.outputs)
        self.widths = (
            0 if stage.cost is None else n_outputs,
            sizes.n_inputs,
            int(stage.timed),
            n_outputs if stage.weights == "rows" else 0,
        )
        self.columns: list[tuple[int, int]] = []
        self.x = list(new_inputs(self.graph, sizes.n_states))
        self.p = parameters(self.graph, stage.fixed)
        n_constants = 1 + (n_outputs if stage.weights == "outputs" else 0)
        self.constants = list(new_inputs(self.graph, n_constants))
        row = new_inputs(self.graph, 1)[0]
        before, after = stage.halo()
        shifts = range(-before, after + 1)
        self.u = {shift: self.read(U, before + shift) for shift in shifts}
        self.times = {shift: self.read(T, before + shift) for shift in shifts}
        self.t = self.times[0][0] if stage.timed else row * self.constants[0]

    def read(self, stream: int, row: int) -> list[Any]:
        width = self.widths[stream]
        self.columns += [(stream, row * width + channel) for channel in range(width)]
        return list(new_inputs(self.graph, width))

    def next_state(self, scheme: Scheme | None) -> list[Any]:
        step = self.stage.equations.step
        if scheme is None:
            return call(self.graph, step, [*self.x, *self.u[0], *self.p, self.t])
        before, after = HOLDS[scheme.hold]
        samples = {shift: self.u[shift] for shift in range(-before, after + 1)}
        positions: dict[int, Any] = {shift: float(shift) for shift in samples}
        interval = self.constants[0]
        if self.stage.uneven:
            interval = self.times[1][0] - self.t
            for shift in samples.keys() - {0, 1}:
                positions[shift] = (self.times[shift][0] - self.t) / interval
        field = _Field(
            self.graph, self.stage.equations, Hold(samples, positions), self.p, self.t, interval
        )
        return scheme.advance(field, self.x, interval)

    def nudge(self) -> None:
        """Set each sensed state to what its measurement says: y = offset + gain · x."""
        equations, y = self.stage.equations, self.read(Y, 0)
        at_zero, at_one = outputs_at_zero_and_one(
            self.graph, equations, [*self.u[0], *self.p, self.t]
        )
        for state, output in sensed_states(equations).items():
            sensed = (y[output] - at_zero[output]) / (at_one[output] - at_zero[output])
            self.x[state] = select(abs(sensed) < math.inf, sensed, self.x[state])

    def compose(self) -> tuple[Function, Signature]:
        stage, graph = self.stage, self.graph
        nudged = stage.outputs == "nudged"
        if nudged:
            self.nudge()
        point = [*self.x, *self.u[0], *self.p, self.t]
        outputs = call(graph, stage.equations.output, point)
        residuals: list[Any] = []
        n_squared, extra = 0, 0.0
        if stage.cost is not None and not nudged:
            y, sqrt_weights = self.read(Y, 0), self.read(W, 0) or self.constants[1:] or None
            residuals, n_squared, extra = stage.cost.build(graph, point, outputs, y, sqrt_weights)
        following = self.next_state(stage.scheme)
        if stage.outputs == "step error" and stage.scheme is not None:
            finer = self.next_state(replace(stage.scheme, substeps=2 * stage.scheme.substeps))
            outputs = [a - b for a, b in zip(finer, following, strict=True)]
        if nudged:
            pairs = zip(following, self.x, strict=True)
            following, outputs = (
                [select(abs(new) < math.inf, new, old) for new, old in pairs],
                self.x,
            )
        results = as_nodes(graph, [*following, *residuals, extra])
        function = graph.finish(results + as_nodes(graph, outputs))
        if stage.outputs == "nodes":
            exposed = (*function.outputs[: len(results)], *range(len(function.nodes)))
            function = replace(function, outputs=exposed)
        signature = Signature(
            len(self.x),
            stage.fixed.count(None),
            len(self.constants),
            self.widths,
            tuple(self.columns),
            len(residuals),
            n_squared,
            len(function.outputs) - len(results),
            stage.free_states,
        )
        return function, signature


def compose(stage: Stage) -> tuple[Function, Signature]:
    scheme = stage.scheme
    if scheme is not None:
        stages = scheme.substeps * METHODS[scheme.method].stages
        if (
            stages * (len(stage.equations.step.nodes) + stage.equations.sizes.n_states)
            > 2 * MAX_NODES
        ):
            raise InputError(
                f"{scheme.substeps:,} substeps would take more than the limit of {MAX_NODES:,} "
                'operations per step. Use fewer, with method="rosenbrock" if the model is stiff.'
            )
    return _Composer(stage).compose()


@functools.lru_cache(maxsize=32)
def compile_stage(stage: Stage, backend: str) -> tuple[core.Engine, Signature]:
    function, signature = compose(stage)
    return core.Engine(function.for_core(), signature, backend), signature
