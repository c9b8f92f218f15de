"""Give a model's black-box term its scales from the data, and its starting weights."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from greyfit._base.arrays import unknown_name
from greyfit._base.errors import InputError
from greyfit._cost.scales import output_spreads
from greyfit._cost.visits import Visits, root_or_one
from greyfit._model.black_box import TanhNetwork, UserBasis, Variables
from greyfit._model.learned import Learned, drawn_weights
from greyfit._model.param import Param
from greyfit._model.record import Record
from greyfit._model.spec import ModelSpec
from greyfit._trace import Graph, SymbolArray, as_nodes, as_vector, call, new_inputs
from greyfit._trace.agreement import with_nearby
from greyfit._trace.evaluate import evaluate

CHECKED_ROWS = 12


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
    model: ModelSpec, records: Sequence[Record], visits: Visits | None = None
) -> ModelSpec:
    """The model with ω among its parameters. One without a new black-box term stays as it is.
    Without `visits`, the scales are those of a free run from the model's own values."""
    residual = model.black_box
    if residual is None:
        return model
    sizes, nx = model.sizes(records[0].n_inputs), len(model.states)
    names = [*model.states, *records[0].input_names]
    aliases = [f"x[{i}]" for i in range(nx)] + [f"u[{i}]" for i in range(sizes.n_inputs)]
    targets = model.equation_names(records[0])
    equations = _places(residual.states, targets, "state", aliases[:nx])
    places = _places(residual.of, names, "variable", aliases)
    visits = visits or Visits.of(model, records)
    rows, rates = visits.rows, np.append(visits.rates, root_or_one(output_spreads(records) ** 2))
    variables = Variables([names[i] for i in places], places, rows[:, places])

    graph = Graph(keep_origins=True)
    known: Any = sizes.new_inputs(graph, with_time=False)
    layers: tuple[int, ...] = ()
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
        sampled = evaluate(basis, np.column_stack([rows[:, :-1], fixed, rows[:, -1]]))
        with np.errstate(all="ignore"):
            typical = root_or_one(np.mean(sampled**2, axis=0))
        added = omega @ as_vector(graph, features)
        start, scales = np.zeros(omega.size), np.outer(rates[equations], 1 / typical).ravel()
        groups = np.arange(omega.size).reshape(omega.shape).T
        labels, description = tuple(terms), f"{len(terms)} terms"
    else:
        inputs = (known[places] - variables.samples.mean(axis=0)) / variables.spreads()
        layers = (len(places), *form.hidden, len(equations))
        outputs, groups = _network(layers, graph, inputs)
        start = drawn_weights(layers, np.random.default_rng(form.seed))
        graph.new_input()
        added, scales, labels = rates[equations] * outputs, np.ones(len(start)), ()
        shape = "-".join(map(str, layers))
        description = f"a {shape} tanh network of ({', '.join(variables.names)})"
    by_equation = SymbolArray(np.zeros(len(targets)))
    by_equation[equations] = added
    learned = Learned(
        graph.finish(as_nodes(graph, by_equation)),
        sizes.n_inputs,
        tuple(equations),
        labels,
        description,
        tuple(scales.tolist()),
        tuple(map(tuple, groups.tolist())),
        layers,
    )
    return model.with_learned(learned, Param(start))


def _network(layers: Sequence[int], graph: Graph, signal: Any) -> tuple[Any, Any]:
    """The outputs, and the places in ω of the weights that leave each last hidden unit."""
    first = end = 0
    for index, (n_in, n_out) in enumerate(itertools.pairwise(layers)):
        first, end = end, end + n_out * (n_in + 1)
        weights = new_inputs(graph, n_out * n_in).reshape(n_out, n_in)
        signal = weights @ (np.tanh(signal) if index else signal) + new_inputs(graph, n_out)
    return signal, first + np.arange(n_out * n_in).reshape(n_out, n_in).T
