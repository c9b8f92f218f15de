"""A model as plain data."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np

from greyfit._base.arrays import Array, Mask, unknown_name
from greyfit._base.errors import InputError
from greyfit._model.black_box import BlackBox, UserBasis
from greyfit._model.delay import Delay, DelayGroups
from greyfit._model.equations import Equations, Sizes, StoredFunction, shapes_of
from greyfit._model.functions import CallbackFunctions, TracedFunctions
from greyfit._model.initial_state import Start, confined, overridden_x0
from greyfit._model.integrators import SavedSteps, Scheme, Tolerance
from greyfit._model.learned import OMEGA, Learned
from greyfit._model.noise import NoiseModel, level_names
from greyfit._model.param import Param, flat_names, joined, taken, with_fields
from greyfit._model.record import Record
from greyfit._model.state_function import StateFunction

# A model that has not met data is tried with up to this many inputs.
PROBED_INPUTS = 8


@dataclass(frozen=True, eq=False)
class FittedRecords:
    """What a fit found for each record alone. The arrays have a leading axis of records."""

    # By their fingerprints.
    numbers: Mapping[str, int]
    params: Mapping[str, Array]
    x0: Param
    derived: Mask


@dataclass(frozen=True, eq=False)
class ModelSpec:
    """What a `Model` holds."""

    functions: TracedFunctions | CallbackFunctions
    # In declared order. Once a black-box term has met data, its weights ω follow. The noise
    # levels come last.
    params: dict[str, Param]
    x0: Start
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
    delay: Delay | None = None
    # Of a fitted model with parameters that are per record.
    fitted_records: FittedRecords | None = None
    # Only within a problem whose cost is a filter's likelihood. A `Model` never has it.
    noise: NoiseModel | None = None
    # Of a model without physics, whose parameters mean nothing one by one: for each entry, the size
    # at which it matters.
    matrix_sizes: tuple[float, ...] = ()

    @property
    def has_network(self) -> bool:
        """Whether its learned term is one, and not a dictionary."""
        return self.learned is not None and not self.learned.terms

    @property
    def level_names(self) -> tuple[str, ...]:
        return () if self.noise is None else self.noise.names

    @property
    def physical_params(self) -> dict[str, Param]:
        """All but ω and the noise levels."""
        others = (*self.level_names, *[OMEGA] * bool(self.learned))
        return {name: param for name, param in self.params.items() if name not in others}

    def with_tolerance(self, tolerance: Tolerance) -> ModelSpec:
        assert self.scheme is not None
        return replace(self, scheme=replace(self.scheme, substeps=tolerance))

    def flat_params(self) -> Param:
        """Every entry of every parameter, fixed ones included."""
        return joined(self.params.values())

    def values_by_name(self) -> dict[str, Any]:
        """The physical parameters' values, as floats and arrays."""
        values = {name: param.value for name, param in self.physical_params.items()}
        return {name: part.copy() if part.ndim else float(part) for name, part in values.items()}

    def initial_state(self, record: Record) -> Start:
        if record.x0 is not None:
            return overridden_x0(self.x0, self.states, record.x0, self.physical_params)
        known = self.fitted_records
        if known is None or (number := known.numbers.get(record.fingerprint)) is None:
            return self.x0
        return Start(taken(known.x0, number), confined(self.x0.rules, known.derived[number]))

    def record_params(self, record: Record) -> dict[str, Param]:
        """Those that a record gives itself, or that a fit found for it."""
        known, fitted = self.fitted_records, {}
        if known is not None and (number := known.numbers.get(record.fingerprint)) is not None:
            fitted = {name: values[number] for name, values in known.params.items()}
        own = {name: with_fields(self.params[name], value=fitted[name]) for name in fitted}
        for name, given in record.params.items():
            if (param := self.physical_params.get(name)) is None:
                problem = unknown_name(name, "parameter", self.physical_params)
                raise InputError(f"in Data's params, {problem}")
            if given.value.shape != param.value.shape:
                raise InputError(
                    f"Data's params[{name!r}] has shape {given.value.shape}, but the model's has "
                    f"{param.value.shape}. A value that changes from row to row is an input"
                )
            if not (param.per_record or given.fixed.all()):
                raise InputError(
                    f"Data's params[{name!r}] is to be estimated, but the records share {name}. "
                    "Give a number, or make it Param(..., per_record=True) in the model"
                )
            if name in self._delay_names and (given.value < param.min).any():
                raise InputError(
                    f"Data's params[{name!r}] is a delay of {given.value}, below its "
                    f"min={param.min}"
                )
            start = np.where(given.fixed, given.value, fitted.get(name, given.value))
            own[name] = with_fields(given, value=start) if name in fitted else given
        return own

    def record_values(self, record: Record) -> Array:
        """Every entry of the parameters, as a record has them."""
        return joined((self.params | self.record_params(record)).values()).value

    @property
    def _delay_names(self) -> list[str]:
        each = self.delay if isinstance(self.delay, tuple) else [self.delay]
        return [one.partition("[")[0] for one in each if isinstance(one, str)]

    def delay_groups(self, n_inputs: int) -> DelayGroups:
        return DelayGroups.of(self.delay, self.physical_params, n_inputs)

    @property
    def has_jump(self) -> bool:
        return isinstance(self.functions, TracedFunctions) and self.functions.jump is not None

    def output_labels(self, count: int, record: Record | None = None) -> list[str]:
        """From the columns of a file if there are such, or else from the states."""
        plain = [f"y[{i}]" for i in range(count)]
        for names in (record.output_names if record else (), self.output_names):
            if len(names) == count and list(names) != plain:
                return list(names)
        return plain if self.has_output else list(self.states)

    def equation_names(self, record: Record | None = None) -> list[str]:
        """What a black-box term may be added to: the states, and without physics the outputs."""
        count = len(record.output_names if record else self.output_names)
        return [*self.states, *(self.output_labels(count, record) if self.matrix_sizes else ())]

    def sizes(self, n_inputs: int) -> Sizes:
        return Sizes(len(self.states), n_inputs, shapes_of(self.params))

    @property
    def _role(self) -> str:
        return "step" if self.scheme is None else "rhs"

    def starting_point(self, n_inputs: int) -> Array:
        values = [param.value.ravel() for param in self.params.values()]
        return np.concatenate([self.x0.values.value, np.zeros(n_inputs), *values, [0.0]])

    def check_functions(self, n_inputs: int, points: Callable[[], Array] | None = None) -> None:
        """Hold the graphs against the user's functions, at rows [x, u, p, t] or at the start."""
        if isinstance(self.functions, TracedFunctions):
            start = self.starting_point(n_inputs)
            self.functions.check(n_inputs, self._role, start, points)

    def equations(self, n_inputs: int) -> Equations:
        """The graphs, with a learned term included. A model of callbacks refuses."""
        if self.noise is not None:
            return self.noise.equations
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
        if equations is None:
            return False
        functions = (equations.step, equations.output, equations.jump)
        return not any(function.reads(last) for function in functions if function is not None)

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
        parts = ["discrete time" if self.scheme is None else self.scheme.describe()]
        parts += ["dead time"] * (self.delay is not None) + ["jumps"] * self.has_jump
        return ", ".join([*parts, gradients])

    @property
    def tolerance(self) -> Tolerance | None:
        """None unless the steps are under error control."""
        return None if self.scheme is None else self.scheme.tolerance

    def with_learned(self, learned: Learned, omega: Param) -> ModelSpec:
        return replace(
            self,
            black_box=None,
            learned=learned,
            learned_equations=learned.added_to(self.equations(learned.n_inputs)),
            params={**self.params, OMEGA: omega},
        )

    def physics_alone(self) -> ModelSpec:
        """With ω fixed at zero, and with equations that do not compute δ. The term must be new."""
        assert self.learned is not None
        n_inputs, whole = self.learned.n_inputs, self.without_noise()
        bare = replace(whole, params=self.physical_params, learned=None).equations(n_inputs)
        return replace(
            self,
            params=self.params | {OMEGA: Param(np.zeros(len(self.learned.sizes)), fixed=True)},
            learned_equations=bare.widened(whole.sizes(n_inputs)),
            noise=self.noise and replace(self.noise, equations=bare.widened(self.sizes(n_inputs))),
        )

    def with_noise(
        self, disturbed: Sequence[int], levels: Sequence[Param], unguided: Sequence[int] = ()
    ) -> ModelSpec:
        """`levels` are those of these states, and then of the outputs. The model has met data."""
        outputs = self.output_labels(len(self.output_names))
        names = level_names(self.states, disturbed, outputs)
        for name in set(names).intersection(flat_names(shapes_of(self.physical_params))):
            raise InputError(
                f"under process_noise, {name} names a noise level; rename the parameter"
            )
        params = self.params | dict(zip(names, levels, strict=True))
        n_inputs = len(self.input_names)
        equations = self.equations(n_inputs).widened(
            Sizes(len(self.states), n_inputs, shapes_of(params))
        )
        return replace(
            self,
            params=params,
            noise=NoiseModel(tuple(disturbed), tuple(names), equations, tuple(unguided)),
        )

    def without_noise(self) -> ModelSpec:
        params = {name: p for name, p in self.params.items() if name not in self.level_names}
        return replace(self, params=params, noise=None)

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
            for source in (rule.source for rule in self.x0.rules):
                if isinstance(source, StateFunction):
                    source.graph(self.physical_params)
            if term is not None and isinstance(term.form, UserBasis):
                term = replace(term, form=term.form.stored(sizes))
            model = replace(self, functions=self.functions.stored(), black_box=term)
        return ModelSpec, tuple(getattr(model, field.name) for field in fields(model))
