"""The records' initial states at some v, with those that follow from the parameters."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from greyfit._base.arrays import Array, Indices, Mask
from greyfit._engine.callback_run import rates_by_differences, start_by_differences
from greyfit._engine.equilibrium import (
    STEEPEST,
    Rates,
    conserved_totals,
    equilibria,
    holding,
    inverses,
)
from greyfit._engine.stationary import stationary_covariances
from greyfit._engine.timeline import first_interval
from greyfit._model.equations import shapes_of
from greyfit._model.functions import TracedFunctions
from greyfit._model.noise import LEAST_DEVIATION, count_covariances
from greyfit._model.param import Param
from greyfit._model.record import Record
from greyfit._model.spec import ModelSpec
from greyfit._model.state_function import StateFunction
from greyfit._model.unknowns import Unknowns
from greyfit._trace import Function, Graph, SymbolArray, as_nodes, call, new_inputs
from greyfit._trace.evaluate import evaluate, rounding, with_jacobian, with_state_jacobian

# A batch is taken in parts whose Jacobians have about so many numbers.
PART_NUMBERS = 1 << 22
# Differences leave a singular Jacobian with a condition number of at least this.
MAYBE_SINGULAR = 1e6


@lru_cache(maxsize=16)
def _with_slopes(function: Function, leading: tuple[int, ...], is_map: bool) -> Function:
    """The function's values, their derivatives for its `leading` inputs, and their rounding errors.
    It takes those inputs, and then all. Of a map it is the change of the state, which leads."""
    graph = Graph()
    chosen, inputs = new_inputs(graph, len(leading)), new_inputs(graph, function.n_inputs)
    inputs[list(leading)] = chosen
    values: SymbolArray = call(graph, function, inputs)
    plain = graph.finish(as_nodes(graph, values - chosen[: len(values)] if is_map else values))
    parts = with_jacobian(plain, len(leading)), rounding(plain)
    graph = Graph()
    inputs = new_inputs(graph, plain.n_inputs)
    return graph.finish(as_nodes(graph, [call(graph, part, inputs) for part in parts]))


def _linearised(
    function: Function, leading: Indices, rows: Array, is_map: bool = False
) -> tuple[Array, Array, Array]:
    count, both = function.n_outputs, _with_slopes(function, tuple(leading.tolist()), is_map)
    found = evaluate(both, np.column_stack([rows[:, leading], rows]))
    slopes = found[:, count:-count].reshape(len(rows), count, len(leading))
    return found[:, :count], slopes, found[:, -count:]


class Starts(NamedTuple):
    """Each has an axis of records, and in a batch one of members before that."""

    states: Array
    # Of the states and then of `covariances`, for the directions that are parameters. Without
    # rules, there is no last axis to speak of.
    slopes: Array
    # The lower triangle of a filter's P, which is zero but for a plant at rest.
    covariances: Array


class InitialStates:
    def __init__(self, model: ModelSpec, records: Sequence[Record], unknowns: Unknowns) -> None:
        self._model, self._unknowns = model, unknowns
        self._is_traced = isinstance(model.functions, TracedFunctions)
        self._rules = [each for each in unknowns.rules if unknowns.derived[each[1]].any()]
        self._last: tuple[bytes, Starts] | None = None
        if self._rules:
            # Each record's first input and time.
            self._firsts = np.array([[*data.u[0], data.start_time] for data in records])
            if model.noise is not None:
                self._intervals = np.array([first_interval(data) for data in records])
                self._lengths = np.array([len(data) for data in records], dtype=float)
                if model.scheme is not None:
                    self._lengths = self._intervals + [np.ptp(data.t) for data in records]
            self._totals = {
                rule: self._conserved(rule.source, records[0])
                for rule, records in self._rules
                if isinstance(rule.source, Param)
            }

    @property
    def are_derived(self) -> bool:
        return bool(self._rules)

    @property
    def part_size(self) -> int:
        """How many members of a batch to take at once."""
        x0, width = self._unknowns.x0.value, len(self._unknowns.varied)
        width += x0.shape[1] * bool(self._totals) + 1
        width *= 1 if self._model.noise is None else x0.shape[1] + 1
        numbers = x0.size * width + len(x0) * self._model.flat_params().value.size
        return max(PART_NUMBERS // numbers, 1)

    def at(self, v: Array) -> Starts:
        last, key = self._last, v.tobytes()
        if last is None or last[0] != key:
            last = self._last = key, Starts(*(part[0] for part in self.of_batch(v[None])))
        return last[1]

    def of_batch(self, batch: Array) -> Starts:
        unknowns, padded = self._unknowns, np.zeros((len(batch), batch.shape[1] + 1))
        padded[:, :-1] = batch

        def filled(values: Array, places: Indices) -> Array:
            return np.where(places >= 0, padded[:, places], values)

        states = filled(unknowns.x0.value, unknowns.x0_places)
        shape, n = states.shape[:2], states.shape[2]
        spare = 0 if self._model.noise is None else count_covariances(n)
        covariances = np.zeros((*shape, spare))
        slopes = np.zeros((*shape, n + spare, len(unknowns.varied) * self.are_derived))
        for rule, records in self._rules:
            params = filled(*unknowns.param_table(slice(None), records))
            params = params.reshape(len(batch) * len(records), params.shape[-1])
            if isinstance(rule.source, StateFunction):
                found = self._from_function(rule.source, params)
            else:
                firsts = np.tile(self._firsts[records], (len(batch), 1))
                rates = self._rates_at(rule.source, params, firsts)
                found = equilibria(rates, rule.source, self._totals[rule], len(params))
            values, by_params = (
                part[:, rule.picks].reshape(len(batch), len(records), -1, *part.shape[2:])
                if part.size
                else 0.0
                for part in found
            )
            is_set = unknowns.derived[records] & (rule.picks >= 0)
            states[:, records] = np.where(is_set, values, states[:, records])
            slopes[:, records, :n] = np.where(is_set[..., None], by_params, slopes[:, records, :n])
            if spare and isinstance(rule.source, Param):
                (i, j), members = np.tril_indices(n), np.tile(records, len(batch))
                is_resting = is_set[:, i] & is_set[:, j]
                spread, by_params = (
                    part[..., i, j].reshape(len(batch), len(records), *part.shape[1:-2], spare)
                    for part in self._at_rest(rule.source.fixed, *found, params, members)
                )
                covariances[:, records] += np.where(is_resting, spread, 0.0)
                by_params = by_params.swapaxes(2, 3)
                slopes[:, records, n:] += np.where(is_resting[..., None], by_params, 0.0)
        return Starts(states, slopes, covariances)

    def _at_rest(
        self, is_held: Mask, x: Array, x_slopes: Array, params: Array, records: Indices
    ) -> tuple[Array, Array]:
        """The covariance that the disturbances keep up about the equilibria, and its derivatives by
        direction. A state that the guess holds has none."""
        model, varied, n = self._model, self._unknowns.varied, x.shape[1]
        assert model.noise is not None
        u, t = np.split(self._firsts[records], [-1], axis=1)
        jacobian = with_state_jacobian(model.equations(u.shape[1]).step, n)
        leading = np.append(np.arange(n), n + u.shape[1] + varied)
        a, by_inputs, _ = _linearised(jacobian, leading, np.column_stack([x, u, params, t]))
        a_slopes = by_inputs[:, n:, :n] @ x_slopes + by_inputs[:, n:, n:]
        moves, is_map = ~is_held[:, None] & ~is_held, model.scheme is None
        # The slope of a root at zero is infinite, and holds its state still.
        a = np.nan_to_num(a[:, n:].reshape(-1, n, n), posinf=STEEPEST, neginf=-STEEPEST) * moves
        a_slopes = a_slopes.swapaxes(1, 2).reshape(len(a), len(varied), n, n)
        a_slopes = np.nan_to_num(a_slopes, posinf=0, neginf=0) * moves
        lengths, intervals = self._lengths[records], self._intervals[records, None]
        if not is_map:
            a -= np.diag(is_held) / intervals[..., None]
        # The levels are the last parameters, and those of the states come first.
        entries = params.shape[1] - len(model.level_names) + np.arange(len(model.noise.states))
        of_states = np.eye(n)[list(model.noise.states)] * ~is_held
        levels, scale = params[:, entries] + LEAST_DEVIATION, intervals if is_map else 1.0
        q = scale * levels**2 @ of_states
        q_slopes = (2 * scale * levels)[:, None] * (varied[:, None] == entries) @ of_states
        return stationary_covariances(a, a_slopes, q, q_slopes, lengths, is_map)

    def _from_function(self, source: StateFunction, params: Array) -> tuple[Array, Array]:
        """It knows nothing of a black-box term's weights."""
        model, varied = self._model, self._unknowns.varied
        if not self._is_traced:
            return start_by_differences(model, source, params, varied)
        function = source.graphs[shapes_of(model.physical_params)]
        is_read = varied < function.n_inputs - 1
        rows = np.column_stack([params[:, : function.n_inputs - 1], np.zeros(len(params))])
        values, by_physical, _ = _linearised(function, varied[is_read], rows)
        slopes = np.zeros((*values.shape, len(varied)))
        slopes[..., is_read] = by_physical
        return values, slopes

    def _rates_at(self, guess: Param, params: Array, firsts: Array) -> Rates:
        return holding(guess, lambda x, members: self._rates(x, params[members], firsts[members]))

    def _rates(self, x: Array, params: Array, firsts: Array) -> tuple[Array, Array, Array]:
        model, varied, (u, t) = self._model, self._unknowns.varied, np.split(firsts, [-1], axis=1)
        if not self._is_traced:
            return rates_by_differences(model, (x, u, params, t[:, 0]), varied)
        leading = np.append(np.arange(x.shape[1]), x.shape[1] + u.shape[1] + varied)
        step, rows = model.equations(u.shape[1]).step, np.column_stack([x, u, params, t])
        return _linearised(step, leading, rows, is_map=model.scheme is None)

    def _conserved(self, guess: Param, record: int) -> Array:
        """The totals that the model conserves whatever its parameters and its inputs."""
        nx, rng = guess.value.size, np.random.default_rng(0)
        params = self._unknowns.param_table(slice(None), record)[0]
        point = np.concatenate([guess.value, params, self._firsts[record]])
        moves = np.ones(len(point), dtype=bool)
        moves[nx : nx + len(params)] = False
        moves[nx + np.append(self._unknowns.varied, self._unknowns.known)] = True
        flat, endless = self._model.flat_params(), np.full(len(self._firsts[record]), np.inf)
        low, high = np.r_[guess.min, flat.min, -endless], np.r_[guess.max, flat.max, endless]

        def rates_nearby(count: int) -> tuple[Array, Array, Array]:
            moved = np.where(point == 0, 1.0, point) * rng.uniform(0.5, 1.0, (count, len(point)))
            moved = np.where(moves, np.clip(moved, low, high), point)
            x, *context = np.split(moved, [nx, nx + len(params)], axis=1)
            return self._rates_at(guess, *context)(x, np.arange(count))

        with np.errstate(all="ignore"):
            if np.isfinite(inverses(rates_nearby(1)[1][..., :nx], MAYBE_SINGULAR)).all():
                return np.empty((0, nx))
            parts = [rates_nearby(4)[0].copy() for _ in range(nx // 2 + 4)]
            return conserved_totals(np.concatenate(parts))

    def failure(self, v: Array, record: int) -> str:
        """Words for it, if a record's initial state is not finite."""
        states, unknowns = self.at(v)[0][record], self._unknowns
        for rule in unknowns.start_of(record).rules:
            if len(lost := np.flatnonzero((rule.picks >= 0) & ~np.isfinite(states))) == 0:
                continue
            which = f" of record {record}" * (unknowns.n_records > 1)
            if isinstance(rule.source, StateFunction):
                return (
                    f"The function for x0 gives {states[lost[0]]} for the state "
                    f"{self._model.states[lost[0]]}{which}. Start from other values, or bound the "
                    "parameters."
                )
            return (
                f"Steady found no equilibrium near its guess at the first input{which}. The model "
                "may have none at these parameters, or a whole line of them, as when a state only "
                "integrates. Try another guess or other parameters, or hold such a state in the "
                "guess with Param(value, fixed=True)."
            )
        return ""
