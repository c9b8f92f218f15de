"""Compose what happens at one row, and within its interval, into functions."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from greyfit._engine.clocks import EventClock, SampleClock, W, Y, event_width
from greyfit._engine.jump_times import jump_groups
from greyfit._engine.row_cost import RowCost
from greyfit._model.delay import DelayGroups
from greyfit._model.equations import Equations
from greyfit._model.integrators import Scheme
from greyfit._model.noise import count_covariances
from greyfit._model.sensors import outputs_at_zero_and_one, sensed_states
from greyfit._trace import Function, Graph, SymbolArray, as_nodes, call, new_inputs
from greyfit._trace.broadcast import where


@dataclass(frozen=True)
class Stage:
    """All that decides the compiled code. Record lengths and values are no part of it.

    Its `repr` enters the fingerprint of a sweep on disk. So a new name for any field or class in it
    keeps the sweeps of earlier releases from resuming, and later fields go through `identity`.
    """

    equations: Equations
    scheme: Scheme | None
    # For each entry of the parameters its value if it is fixed and one for all, else None.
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
    # are outputs are set to their measurements. "one step" has the model's outputs, and sets those
    # states after each row's cost. A filter's "model" outputs are its predictions, and it also
    # has "estimates": see `FilterComposer.estimates`, which the standardised innovations follow.
    outputs: str = "model"
    # The entries of the parameters that each record estimates for itself, and that each knows.
    own: tuple[int, ...] = field(default=(), repr=False)
    known: tuple[int, ...] = field(default=(), repr=False)
    # See `Signature` in the core.
    has_own_params: bool = field(default=False, repr=False)
    has_x0_slopes: bool = field(default=False, repr=False)
    # None unless the records are timelines.
    delays: DelayGroups | None = field(default=None, repr=False)
    # The states with process noise, if the row is that of a Kalman filter.
    disturbed: tuple[int, ...] | None = field(default=None, repr=False)

    def identity(self) -> list[object]:
        later = (self.own, self.known, self.delays, self.equations.jump)
        parts: list[object] = [self, later] if any(later) else [self]
        return parts if self.disturbed is None else [*parts, self.disturbed]

    @property
    def is_filter(self) -> bool:
        return self.disturbed is not None

    @property
    def n_covariances(self) -> int:
        """The entries of P, which a filter carries behind the states."""
        return count_covariances(self.equations.sizes.n_states) if self.is_filter else 0

    def tolerances(self) -> tuple[float, ...]:
        """The last constants of each record; see `Scheme::controlled` in the core."""
        tolerance = None if self.scheme is None else self.scheme.tolerance
        if tolerance is None:
            return ()
        return (*tolerance.atol, *[0.0] * self.n_covariances * bool(tolerance.atol), tolerance.rtol)

    def uses_time(self) -> bool:
        penalties = [] if self.cost is None else [part.function for part in self.cost.penalties]
        functions = [self.equations.step, self.equations.output, self.equations.jump, *penalties]
        return any(each.reads(self.equations.sizes.time) for each in functions if each is not None)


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
    has_own_params: bool
    has_x0_slopes: bool


@dataclass(frozen=True)
class Composed:
    row: Function
    # In continuous time, the right-hand side in a row's interval; see `Engine::new` in the core.
    field: Function | None
    signature: Signature


class Composer:
    def __init__(self, stage: Stage, graph: Graph) -> None:
        self.stage, self.graph = stage, graph
        sizes, n_outputs = stage.equations.sizes, stage.equations.output.n_outputs
        self.widths = (
            n_outputs if stage.cost is not None or stage.is_filter else 0,
            sizes.n_inputs if stage.delays is None else event_width(sizes.n_inputs, stage.scheme),
            int(stage.timed),
            n_outputs if stage.weights == "rows" else 0,
        )
        self.columns: list[tuple[int, int]] = []
        self.x = new_inputs(self.graph, sizes.n_states + stage.n_covariances)
        self.p: Any = SymbolArray(np.array(stage.fixed, dtype=float))
        is_shared = np.isnan(self.p.codes)
        is_shared[[*stage.own, *stage.known]] = False
        self.varied = np.append(np.flatnonzero(is_shared), stage.own).astype(int)
        self.p[self.varied] = new_inputs(graph, len(self.varied))
        dt = new_inputs(graph, 1)[0]
        self.sqrt_weights = new_inputs(graph, n_outputs * (stage.weights == "outputs"))
        self.p[list(stage.known)] = new_inputs(graph, len(stage.known))
        self.start_time = new_inputs(graph, int(stage.is_filter))
        new_inputs(graph, len(stage.tolerances()))
        self.n_constants = graph.n_inputs - len(self.x) - len(self.varied)
        row = new_inputs(graph, 1)[0]
        self.clock = (
            SampleClock(self.read, stage.scheme, stage.uneven, row, dt)
            if stage.delays is None
            else EventClock(self.read, stage.scheme, stage.delays, self.p)
        )

    def read(self, stream: int, row: int) -> SymbolArray:
        width = self.widths[stream]
        self.columns += [(stream, row * width + channel) for channel in range(width)]
        return new_inputs(self.graph, width)

    def field(self, scheme: Scheme, x: SymbolArray) -> Function:
        """It takes two inputs more than the row does, so it is made last."""
        graph, clock = self.graph, self.clock
        for_hold, for_time = new_inputs(graph, 2)
        point = [x, clock.held(scheme, for_hold), self.p, clock.t + for_time * clock.interval]
        rates = call(graph, self.stage.equations.step, point)
        return graph.finish(as_nodes(graph, [rates, clock.interval]))

    def jumped(self, jump: Function, x: SymbolArray) -> SymbolArray:
        """A row's sample of an input acts once, so the jump takes that and not the hold's value."""
        stage, clock = self.stage, self.clock
        after: Any = call(self.graph, jump, [x, clock.samples, self.p, clock.t])
        if stage.delays is not None:
            groups = np.array(jump_groups(stage.equations, stage.delays))
            for group in set(groups.tolist()):
                at = groups == group
                after[at] = where(clock.is_arrival_of(group), after[at], x[at])
        return after  # type: ignore[no-any-return]

    def nudged(self) -> SymbolArray:
        """With each sensed state set to what its measurement says: y = offset + gain · x."""
        equations, y, x = self.stage.equations, self.read(Y, 0), self.x.copy()
        at_zero, at_one = outputs_at_zero_and_one(
            self.graph, equations, [self.clock.u, self.p, self.clock.t]
        )
        states, outputs = (
            np.array(list(sensed_states(equations).items()), dtype=int).reshape(-1, 2).T
        )
        sensed = (y[outputs] - at_zero[outputs]) / (at_one[outputs] - at_zero[outputs])
        x[states] = where(abs(sensed) < math.inf, sensed, x[states])
        return x

    def compose(self) -> Composed:
        stage, graph, clock = self.stage, self.graph, self.clock
        nudged = stage.outputs == "nudged"
        following = x = self.nudged() if nudged else self.x
        point = [x, clock.u, self.p, clock.t]
        outputs = x if nudged else call(graph, stage.equations.output, point)
        if stage.outputs == "one step":
            following = x = self.nudged()
            point = [x, *point[1:]]
        cost: tuple[Any, int, Any] = [], 0, 0.0
        if stage.cost is not None and not nudged:
            y, by_row = self.read(Y, 0), self.read(W, 0)
            sqrt_weights = next((w for w in (by_row, self.sqrt_weights) if len(w)), None)
            cost = stage.cost.build(graph, point, outputs, y, sqrt_weights, clock.is_row)
        if stage.scheme is None:
            following = where(clock.advances, call(graph, stage.equations.step, point), x)
            if nudged:
                following = where(abs(following) < math.inf, following, x)
        elif stage.equations.jump is not None:
            following = self.jumped(stage.equations.jump, x)
        return self.finished(following, cost, outputs)

    def finished(self, following: Any, cost: tuple[Any, int, Any], outputs: Any) -> Composed:
        """`cost` is as `RowCost.build` gives it."""
        stage, graph, (residuals, n_squared, extra) = self.stage, self.graph, cost
        row = graph.finish(as_nodes(graph, [following, residuals, extra, outputs]))
        signature = Signature(
            len(self.x),
            len(self.varied),
            self.n_constants,
            self.widths,
            tuple(self.columns),
            len(residuals),
            n_squared,
            len(outputs),
            stage.free_states,
            stage.has_own_params,
            stage.has_x0_slopes,
        )
        rates = None if stage.scheme is None else self.field(stage.scheme, self.x)
        return Composed(row, rates, signature)
