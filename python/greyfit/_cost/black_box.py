"""Give a model's black-box term its scales from the data, and its starting weights."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from greyfit._base.arrays import CHUNK_ROWS, Array, unknown_name
from greyfit._base.errors import InputError
from greyfit._engine.choice import run_states
from greyfit._model.black_box import TanhNetwork, UserBasis, Variables
from greyfit._model.learned import Learned
from greyfit._model.param import Param
from greyfit._model.record import Record
from greyfit._model.sensors import sensor_readings
from greyfit._model.spec import ModelSpec
from greyfit._trace import Graph, SymbolArray, as_nodes, as_vector, call, new_inputs
from greyfit._trace.agreement import with_nearby
from greyfit._trace.evaluate import evaluate

SAMPLES, CHECKED_ROWS = 2000, 12


def _typical_rows(
    model: ModelSpec, records: Sequence[Record], estimates: Sequence[Array] | None
) -> tuple[Array, Array]:
    """Rows of [x, u, t] that the system visits, and the typical rate of each state."""
    heads = [data.rows(0, CHUNK_ROWS) for data in records]
    rows, changes = [], []
    for number, data in enumerate(heads):
        states = run_states(model, data) if estimates is None else estimates[number][: len(data)]
        # Whatever follows a blow-up, or leads up to it, says nothing of the system.
        finite = int(np.isfinite(states).all(axis=1).cumprod().sum())
        if finite < len(states):
            states = np.resize(states[: max(finite // 2, 1)], states.shape)
        for state, readings in enumerate(sensor_readings(model, data).T):
            if (known := ~np.isnan(readings)).any():
                states[:, state] = np.interp(data.t, data.t[known], readings[known])
        steps = np.diff(data.t)[:, None] if model.scheme is not None else 1.0
        changes.append(
            (np.diff(states, axis=0) / np.where(steps, steps, np.inf))[np.diff(data.t) > 0]
        )
        rows.append(np.column_stack([states, data.u, data.t]))
    table = np.concatenate(rows)
    rates = _rms(np.concatenate(changes))
    return table[np.linspace(0, len(table) - 1, min(len(table), SAMPLES)).astype(int)], rates


def _rms(columns: Array) -> Array:
    """Of each column, or 1 where that is zero or not finite."""
    with np.errstate(all="ignore"):
        rms = np.sqrt(np.sum(columns**2, axis=0) / len(columns))
    return np.where(np.isfinite(rms) & (rms > 0), rms, 1.0)


def _places(chosen: Any, names: Sequence[str], kind: str, aliases: Sequence[str]) -> list[int]:
    if chosen is None:
        return list(range(len(names)))
    places = []
    for name in [chosen] if isinstance(chosen, str | int) else chosen:
        if isinstance(name, int | np.integer) and 0 <= name < len(names):
            places.append(int(name))
        elif name in names or name in aliases:
            places.append((names if name in names else aliases).index(name))
        else:
            raise InputError(f"in the residual, {unknown_name(name, kind, names)}")
    if not places:
        raise InputError(f"the residual needs at least one {kind}")
    return list(dict.fromkeys(places))


def bind_black_box(
    model: ModelSpec, records: Sequence[Record], estimates: Sequence[Array] | None = None
) -> ModelSpec:
    """The model with ω among its parameters. One without a new black-box term stays as it is.

    A state has its scales from the measurements if a sensor reads it. Else it has them from the
    `estimates` for each record, or without those from a free run of the physics.
    """
    residual = model.black_box
    if residual is None:
        return model
    sizes, nx = model.sizes(records[0].n_inputs), len(model.states)
    names = [*model.states, *records[0].input_names]
    aliases = [f"x[{i}]" for i in range(nx)] + [f"u[{i}]" for i in range(sizes.n_inputs)]
    equations = _places(residual.states, model.states, "state", aliases[:nx])
    places = _places(residual.of, names, "variable", aliases)
    rows, rates = _typical_rows(model, records, estimates)
    variables = Variables([names[i] for i in places], places, rows[:, places])

    graph = Graph(keep_origins=True)
    known: Any = sizes.new_inputs(graph, with_time=False)
    if not isinstance(form := residual.form, TanhNetwork):
        terms = form.terms(variables)
        functions = [sizes.trace(f, f"residual term {name!r}") for name, f in terms.items()]
        omega: Any = new_inputs(graph, len(equations) * len(terms)).reshape(len(equations), -1)
        known = [known, new_inputs(graph, 1)]
        features = [call(graph, function, known) for function in functions]
        if isinstance(form, UserBasis):
            some = rows[:: math.ceil(len(rows) / CHECKED_ROWS)]
            params = np.tile(model.record_values(records[0]), (len(some), 1))
            points = with_nearby(np.column_stack([some[:, :-1], params, some[:, -1]]))
            for (name, term), function in zip(terms.items(), functions, strict=True):
                sizes.check(term, function, points, f"residual term {name!r}")
        for name, values in zip(terms, features, strict=True):
            if len(values) != 1:
                raise InputError(
                    f"the residual term {name!r} returned {len(values)} values, not one"
                )
        basis = graph.finish(as_nodes(graph, features))
        fixed = np.tile(
            np.append(model.record_values(records[0]), np.zeros(omega.size)), (len(rows), 1)
        )
        typical = _rms(evaluate(basis, np.column_stack([rows[:, :-1], fixed, rows[:, -1]])))
        added = omega @ as_vector(graph, features)
        start, scales = np.zeros(omega.size), np.outer(rates[equations], 1 / typical).ravel()
        groups = np.arange(omega.size).reshape(omega.shape).T
        labels, description = tuple(terms), f"{len(terms)} terms"
    else:
        inputs = (known[places] - variables.samples.mean(axis=0)) / variables.spreads()
        outputs, start, groups = _network(form, graph, inputs, len(equations))
        graph.new_input()
        added, scales, labels = rates[equations] * outputs, np.ones(len(start)), ()
        shape = "-".join(map(str, [len(places), *form.hidden, len(equations)]))
        description = f"a {shape} tanh network of ({', '.join(variables.names)})"
    by_state = SymbolArray(np.zeros(nx))
    by_state[equations] = added
    learned = Learned(
        graph.finish(as_nodes(graph, by_state)),
        sizes.n_inputs,
        tuple(equations),
        labels,
        description,
        tuple(scales.tolist()),
        tuple(map(tuple, groups.tolist())),
    )
    return model.with_learned(learned, Param(start))


def _network(
    network: TanhNetwork, graph: Graph, signal: Any, n_outputs: int
) -> tuple[Any, Array, Any]:
    """The outputs, the starting weights, and the weights that leave each last hidden unit."""
    rng = np.random.default_rng(network.seed)
    layers = list(itertools.pairwise([len(signal), *network.hidden, n_outputs]))
    start: list[float] = []
    for index, (n_in, n_out) in enumerate(layers):
        first, is_last = len(start), index == len(layers) - 1
        weights, biases = (
            new_inputs(graph, n_out * n_in).reshape(n_out, n_in),
            new_inputs(graph, n_out),
        )
        signal = weights @ signal + biases
        if is_last:
            start += [0.0] * (n_out * (n_in + 1))
        else:
            signal = np.tanh(signal)
            start += [*rng.normal(0, 1 / math.sqrt(n_in), n_out * n_in), *rng.normal(0, 0.5, n_out)]
    return signal, np.array(start), first + np.arange(n_out * n_in).reshape(n_out, n_in).T
