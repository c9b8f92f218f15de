"""A model as plain data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np

from greyfit._base.arrays import Array
from greyfit._base.errors import InputError
from greyfit._model.black_box import BlackBox, UserBasis
from greyfit._model.equations import Equations, Shapes, Sizes, StoredFunction
from greyfit._model.functions import CallbackFunctions, TracedFunctions
from greyfit._model.initial_state import overridden_x0
from greyfit._model.integrators import SavedSteps, Scheme, Tolerance
from greyfit._model.learned import OMEGA, Learned
from greyfit._model.param import Param, joined, replaced, unjoined
from greyfit._model.record import Record

# A model that has not met data is tried with up to this many inputs.
PROBED_INPUTS = 8


@dataclass(frozen=True, eq=False)
class ModelSpec:
    """What a `Model` holds."""

    functions: TracedFunctions | CallbackFunctions
    # In declared order. Once a black-box term has met data, its weights ω come last.
    params: dict[str, Param]
    x0: Param
    states: tuple[str, ...]
    # False if the output is the whole state because the user gave none.
    has_output: bool
    # None in discrete time.
    scheme: Scheme | None = None
    saved_steps: SavedSteps | None = None
    # A black-box term that has yet to meet data, or one that has, with the equations it makes.
    black_box: BlackBox | None = None
    learned: Learned | None = None
    learned_equations: Equations | None = None
    # Of the data that the model was fitted to.
    input_names: tuple[str, ...] = ()
    output_names: tuple[str, ...] = ()

    @property
    def physical_params(self) -> dict[str, Param]:
        """All but ω."""
        return {name: p for name, p in self.params.items() if name != OMEGA or not self.learned}

    def flat_params(self) -> Param:
        """Every entry of every parameter, fixed ones included."""
        return joined(self.params.values())

    def named_shapes(self) -> Shapes:
        """Of the physical parameters, then of each weight of a black-box term."""
        shapes = [(name, p.value.shape) for name, p in self.physical_params.items()]
        weights = self.learned.entry_names(self.states) if self.learned else []
        return (*shapes, *((name, ()) for name in weights))

    def values_by_name(self, flat: Array | None = None) -> dict[str, Any]:
        """The physical parameters' values, or the start of `flat`, as floats and arrays."""
        parts = unjoined(self.physical_params, self.flat_params().value if flat is None else flat)
        return {name: part.copy() if part.ndim else float(part) for name, part in parts.items()}

    def typical_sizes(self) -> Array:
        """For each entry of ω the size at which it matters; NaN for the other parameters."""
        physical = sum(param.value.size for param in self.physical_params.values())
        return np.append(np.full(physical, np.nan), self.learned.sizes if self.learned else [])

    def initial_state(self, record: Record) -> Param:
        return self.x0 if record.x0 is None else overridden_x0(self.x0, self.states, record.x0)

    def output_labels(self, count: int, record: Record | None = None) -> list[str]:
        """From the columns of a file if there are such, or else from the states."""
        plain = [f"y[{i}]" for i in range(count)]
        for names in (record.output_names if record else (), self.output_names):
            if len(names) == count and list(names) != plain:
                return list(names)
        return plain if self.has_output else list(self.states)

    def sizes(self, n_inputs: int) -> Sizes:
        shapes = tuple((name, param.value.shape) for name, param in self.params.items())
        return Sizes(len(self.states), n_inputs, shapes)

    @property
    def _role(self) -> str:
        return "step" if self.scheme is None else "rhs"

    def starting_point(self, n_inputs: int) -> Array:
        values = [param.value.ravel() for param in self.params.values()]
        return np.concatenate([self.x0.value, np.zeros(n_inputs), *values, [0.0]])

    def check_functions(self, n_inputs: int, points: Callable[[], Array] | None = None) -> None:
        """Hold the graphs against the user's functions, at rows [x, u, p, t] or at the start."""
        if isinstance(self.functions, TracedFunctions):
            start = self.starting_point(n_inputs)
            self.functions.check(n_inputs, self._role, start, points)

    def equations(self, n_inputs: int) -> Equations:
        """The graphs, with a learned term included. A model of callbacks refuses."""
        if self.learned is None or self.learned_equations is None:
            start = partial(self.starting_point, n_inputs)
            return self.functions.equations(self.sizes(n_inputs), self._role, start)
        if n_inputs != self.learned.n_inputs:
            raise InputError(
                f"the residual was learned with {self.learned.n_inputs} inputs, but the data has "
                f"{n_inputs}"
            )
        return self.learned_equations

    def known_equations(self, n_inputs: int) -> Equations | None:
        """None where the functions are opaque."""
        return self.equations(n_inputs) if isinstance(self.functions, TracedFunctions) else None

    def ignores_last_input(self, n_inputs: int) -> bool:
        """False if that cannot be told."""
        equations = self.known_equations(n_inputs)
        last = len(self.states) + n_inputs - 1
        return not (equations is None or equations.step.reads(last) or equations.output.reads(last))

    @property
    def has_jacobians(self) -> bool:
        """Whether the user gave a function for the step's Jacobians."""
        functions = self.functions
        return isinstance(functions, CallbackFunctions) and functions.jacobians is not None

    def describe(self, inexact: str) -> str:
        """How it is stepped and differentiated. `inexact` is what an optimizer did to gradients."""
        gradients = f"inexact gradients, {inexact}" if inexact else "exact gradients"
        if isinstance(self.functions, CallbackFunctions):
            source = "derivatives by finite differences"
            if self.has_jacobians:
                source = (
                    "your Jacobians" + " (the output's by finite differences)" * self.has_output
                )
            return f"Python callbacks, with {source}" + (f"; {gradients}" if inexact else "")
        if (scheme := self.scheme) is None:
            return f"discrete time, {gradients}"
        return f"{scheme.describe()}, {gradients}"

    @property
    def tolerance(self) -> Tolerance | None:
        """None unless the steps are under error control."""
        return None if self.scheme is None else self.scheme.tolerance

    def with_values(self, flat: Array, x0: Param | None = None) -> ModelSpec:
        values = unjoined(self.params, flat)
        params = {name: replaced(param, value=values[name]) for name, param in self.params.items()}
        return replace(self, params=params, x0=self.x0 if x0 is None else x0)

    def with_learned(self, learned: Learned, omega: Param) -> ModelSpec:
        return replace(
            self,
            black_box=None,
            learned=learned,
            learned_equations=learned.added_to(self.equations(learned.n_inputs)),
            params={**self.params, OMEGA: omega},
        )

    def input_counts(self) -> list[int]:
        """The numbers of inputs that it has graphs for. If it has met no data, those that trace."""
        functions, failures = self.functions, []
        if isinstance(functions, CallbackFunctions):
            return []
        if isinstance(functions.step, StoredFunction):
            return list(functions.step.graphs)
        for count in () if functions.traced else range(PROBED_INPUTS + 1):
            try:
                self.equations(count)
            except InputError as error:
                failures.append(error)
        if not functions.traced:
            raise InputError(
                f"the model cannot be traced with 0 to {PROBED_INPUTS} inputs. If it has more, use "
                f"it on data before pickling it. With {PROBED_INPUTS}: {failures[-1]}"
            )
        return list(functions.traced)

    def __reduce__(self) -> tuple[Any, ...]:
        """Graphs travel in place of functions, so those need not be importable."""
        model, term = self, self.black_box
        if isinstance(self.functions, TracedFunctions):
            sizes = [self.sizes(count) for count in self.input_counts()]
            for size in sizes:
                self.check_functions(size.n_inputs)
            if term is not None and isinstance(term.form, UserBasis):
                term = replace(term, form=term.form.stored(sizes))
            model = replace(self, functions=self.functions.stored(), black_box=term)
        return ModelSpec, tuple(getattr(model, field.name) for field in fields(model))
