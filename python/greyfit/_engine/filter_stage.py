"""Compose the row of a Kalman filter from the user's model. It carries the state, and then P.

The records are always timelines. The events before a record's start are its *lead-in*, in which the
state stands still while P grows; see `timeline.lead_in_times`.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from greyfit._engine import kalman
from greyfit._engine.clocks import W, Y
from greyfit._engine.jump_times import jump_groups
from greyfit._engine.kalman import Matrix, Vector
from greyfit._engine.roots import bounded_jacobian, roots_of
from greyfit._engine.stage import Composed, Composer, Stage
from greyfit._model.integrators import Scheme
from greyfit._model.noise import LEAST_DEVIATION
from greyfit._trace import (
    Function,
    Graph,
    Symbol,
    SymbolArray,
    as_nodes,
    as_vector,
    call,
    new_inputs,
)
from greyfit._trace.evaluate import with_state_jacobian
from greyfit._trace.symbol import known, select

# In time constants for each interval. A state that is faster has all but forgotten the last row.
FASTEST_ROOT = 3.0
# A number above 2⁻⁴⁴⁸ is whole once it is multiplied by this.
_WHOLE = 2.0**500


def _frozen(value: Any) -> Any:
    """The same number, without its derivative."""
    return np.floor(value * _WHOLE) / _WHOLE


def _chosen(condition: Any, if_true: Vector, if_false: Vector) -> list[Any]:
    return [select(condition, *pair) for pair in zip(if_true, if_false, strict=True)]


class FilterComposer(Composer):
    def __init__(self, stage: Stage, graph: Graph) -> None:
        super().__init__(stage, graph)
        assert stage.disturbed is not None
        self.n = n = stage.equations.sizes.n_states
        n_levels = len(stage.disturbed) + stage.equations.output.n_outputs
        levels = map(known, list(self.p)[-n_levels:])
        variances = [
            (q + LEAST_DEVIATION) ** 2 if type(q) is Symbol else float(q) * float(q) for q in levels
        ]
        by_state = dict(zip(stage.disturbed, variances, strict=False))
        self.intensities = [by_state.get(state, 0.0) for state in range(n)]
        self.noises = variances[len(stage.disturbed) :]
        carried = list(self.x)
        self.mean, self.covariance = carried[:n], kalman.symmetric(carried[n:], n)
        self.is_lead_in = self.clock.t < self.start_time[0]
        self.t = select(self.is_lead_in, self.start_time[0], self.clock.t)

    def linearised(self, function: Function, x: Vector, u: Any, t: Any) -> tuple[Vector, Matrix]:
        """The values, and their Jacobian for the state."""
        point = [x, u, self.p, t]
        # Only the function itself knows the user's lines.
        own: Any = call(self.graph, function, point) if self.graph.keep_origins else []
        both = call(self.graph, with_state_jacobian(function, self.n), point)
        entries, count = [known(entry) for entry in both], function.n_outputs
        rows = [entries[first : first + self.n] for first in range(count, len(entries), self.n)]
        return list(own) or entries[:count], rows

    def field(self, scheme: Scheme, x: SymbolArray) -> Function:
        graph, clock = self.graph, self.clock
        for_hold, for_time = new_inputs(graph, 2)
        u, t = clock.held(scheme, for_hold), self.t + for_time * clock.interval
        rates, jacobian = self.linearised(self.stage.equations.step, self.mean, u, t)
        if roots := roots_of(self.stage.equations.step, self.n):
            point = [self.mean, u, self.p, t]
            jacobian = bounded_jacobian(graph, roots, point, clock.interval / FASTEST_ROOT)
        growth = kalman.covariance_rates(jacobian, self.covariance, self.intensities)
        if scheme.method == "euler" and isinstance(scheme.substeps, int):
            # With h A P Aᵀ, a step of P is the congruence by that of the state, I + h A.
            second = kalman.packed(kalman.transformed(jacobian, self.covariance, [0.0] * self.n))
            h = clock.interval / scheme.substeps
            growth = [kalman.dot([h], [a], b) for a, b in zip(second, growth, strict=True)]
        rates = _chosen(self.is_lead_in, [0.0] * self.n, rates)
        return graph.finish(as_nodes(graph, [rates, growth, clock.interval]))

    def stepped(self, x: Vector, covariance: Matrix) -> list[Any]:
        """In discrete time."""
        clock = self.clock
        following, jacobian = self.linearised(self.stage.equations.step, x, clock.u, self.t)
        added = [kalman.dot([q], [clock.interval]) for q in self.intensities]
        grown = kalman.packed(kalman.transformed(jacobian, covariance, added))
        following = [*_chosen(self.is_lead_in, x, following), *grown]
        return _chosen(clock.advances, following, [*x, *kalman.packed(covariance)])

    def after_jump(self, jump: Function, x: Vector, covariance: Matrix) -> list[Any]:
        assert self.stage.delays is not None
        after, jacobian = self.linearised(jump, x, self.clock.samples, self.t)
        groups, units = jump_groups(self.stage.equations, self.stage.delays), np.eye(self.n)
        are_due = [self.clock.is_arrival_of(group) for group in groups]
        rows = [
            [
                new if type(new) is not Symbol and new == old else select(is_due, new, old)
                for new, old in zip(row, unit.tolist(), strict=True)
            ]
            for is_due, row, unit in zip(are_due, jacobian, units, strict=True)
        ]
        moved = kalman.transformed(rows, covariance, [0.0] * self.n)
        return [*map(select, are_due, after, x), *kalman.packed(moved)]

    def sensors(self) -> tuple[Vector, Vector, Vector]:
        """The measurements, the variances of their noise, and which of them count."""
        y, by_row = self.read(Y, 0), self.read(W, 0)
        present = [value == value for value in y]
        sqrt_weights = list(by_row if len(by_row) else self.sqrt_weights)
        if not sqrt_weights:
            return list(y), self.noises, present
        present = [is_there & (w > 0) for is_there, w in zip(present, sqrt_weights, strict=True)]
        weights = [select(w > 0, w * w, 1.0) for w in sqrt_weights]
        return list(y), [r / w for r, w in zip(self.noises, weights, strict=True)], present

    def estimates(self, x: Vector, covariance: Matrix) -> list[Any]:
        """The state and the outputs, and then the variance of each."""
        outputs, jacobian = self.linearised(self.stage.equations.output, x, self.clock.u, self.t)
        directions = [*np.eye(self.n).tolist(), *jacobian]
        return [*x, *outputs, *(kalman.variance_along(each, covariance) for each in directions)]

    def compose(self) -> Composed:
        stage, graph, clock, equations = self.stage, self.graph, self.clock, self.stage.equations
        prior = self.covariance if stage.scheme is None else kalman.made_positive(self.covariance)
        outputs, jacobian = self.linearised(equations.output, self.mean, clock.u, self.t)
        y, noises, present = self.sensors()
        errors = [value - z for value, z in zip(y, outputs, strict=True)]
        update = kalman.measured(prior, jacobian, errors, noises, present)
        x = [old + change for old, change in zip(self.mean, update.correction, strict=True)]
        terms, standardised, log_variances = [], [], []
        for e, s, is_present in zip(update.innovations, update.variances, present, strict=True):
            # Each value costs -2 log p = e² / S + log 2πS. Fisher's information for it is
            # de deᵀ / S + ½ dlogS dlogSᵀ, which is JᵀJ of these two residuals.
            logarithm = select(is_present, np.log(2 * math.pi * s), 0.0)
            terms.append(e * e * select(is_present, 1 / s, 0.0) + logarithm)
            standardised.append(-e * _frozen(select(is_present, np.sqrt(1 / s), 0.0)))
            log_variances.append(math.sqrt(0.5) * logarithm)
        cost: tuple[Any, int, Any] = [], 0, 0.0
        if stage.cost is not None:
            losses = as_vector(graph, terms), [standardised, log_variances], False
            cost = stage.cost.with_penalties(
                graph, losses, [x, clock.u, self.p, self.t], clock.is_row
            )
        if stage.outputs == "estimates":
            outputs = [*self.estimates(x, update.covariance), *standardised]
        if stage.scheme is None:
            following = self.stepped(x, update.covariance)
        elif equations.jump is not None:
            following = self.after_jump(equations.jump, x, update.covariance)
        else:
            following = [*x, *kalman.packed(update.covariance)]
        return self.finished(following, cost, outputs)
