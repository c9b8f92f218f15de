"""Models in discrete time, in continuous time, and from callbacks."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Literal, Self, overload

import numpy as np
from numpy.typing import ArrayLike

from greyfit._arrays import Array, as_choice, as_count
from greyfit._data import Data
from greyfit._equations import Equations, Sizes, Source, takes_time, whole_state
from greyfit._errors import InputError
from greyfit._integrate import HOLDS, MAX_SUBSTEPS, METHODS, Scheme
from greyfit._learned import OMEGA, Learned
from greyfit._param import Param, entry_names, joined, read_params, read_x0, replaced
from greyfit.residuals import Dictionary, _Residual

if TYPE_CHECKING:
    from greyfit._control import Linearization
    from greyfit._simulate import Trajectory

Callback = Callable[..., Any]


class Model:
    """A model in discrete time: x[k+1] = step(x[k], u[k], p) and z[k] = output(x[k], u[k], p).

    A function that declares a fourth argument also gets the time. `params` maps names to starting
    values or `Param`s. `x0` is a list, a dict that also names the states, or one `Param` for the
    whole vector. Without `output`, the whole state is measured. `residual` adds a black-box term
    from `greyfit.residuals`, or a function of your own, to the step.

    The functions are traced once, when the model first meets data, and never called again.
    """

    def __init__(
        self,
        step: Callback,
        *,
        params: Mapping[str, Any],
        x0: Any,
        output: Callback | None = None,
        residual: Any = None,
    ) -> None:
        self._define("step", step, params, x0, output, residual)

    def _define(
        self, role: str, step: Callback, params: Any, x0: Any, output: Any, residual: Any
    ) -> None:
        self._params = read_params(params)
        self._x0, self._states = read_x0(x0)
        functions = {role: step, "output": whole_state if output is None else output}
        if residual is not None and not isinstance(residual, _Residual):
            if not callable(residual) or isinstance(residual, type):
                raise InputError(
                    "residual must be an instance from greyfit.residuals or a function "
                    f"f(x, u, p), got {residual!r}"
                )
            functions["residual"], residual = residual, None
        if residual is not None and OMEGA in self._params:
            raise InputError(f"the name {OMEGA!r} is kept for the residual's weights")
        self._source = Source(functions, self._states)
        # A black-box term that has yet to meet data, or one that has, with the equations it makes.
        self._residual: _Residual | None = residual
        self._learned: Learned | None = None
        self._learned_equations: Equations | None = None
        # None in discrete time. With automatic substeps, it holds the least number.
        self._scheme: Scheme | None = None
        self._auto_substeps = False
        self._accepted_error = 0.0
        self._has_output = output is not None
        # The names of the inputs and outputs of the data that the model was fitted to.
        self._channels: tuple[tuple[str, ...], tuple[str, ...]] = (), ()
        self._untraced = False
        self._jacobians: Callback | None = None
        self._check_jacobians = False

    @classmethod
    def from_ode(
        cls,
        rhs: Callback,
        *,
        params: Mapping[str, Any],
        x0: Any,
        output: Callback | None = None,
        residual: Any = None,
        method: str = "rk4",
        substeps: int | Literal["auto"] = "auto",
        hold: str = "zero",
    ) -> Self:
        """A model in continuous time: dx/dt = rhs(x, u, p).

        `method` is "euler", "rk4" or, for a stiff model, "rosenbrock". It takes `substeps` steps
        from one sample to the next. `hold` fills in the input between samples: "zero", "linear" or
        "cubic". Gradients are exact for the discretised model.
        """
        model = cls.__new__(cls)
        model._define("rhs", rhs, params, x0, output, residual)
        model._auto_substeps = isinstance(substeps, str) and substeps == "auto"
        model._scheme = Scheme(
            as_choice(method, "method", METHODS),
            1
            if model._auto_substeps
            else as_count(substeps, "substeps, unless 'auto',", 1, MAX_SUBSTEPS),
            as_choice(hold, "hold", HOLDS),
        )
        return model

    @classmethod
    def from_callbacks(
        cls,
        step: Callback,
        *,
        params: Mapping[str, Any],
        x0: Any,
        output: Callback | None = None,
        jacobians: Callback | None = None,
        check_jacobians: bool = False,
    ) -> Self:
        """A model in discrete time whose functions cannot be traced. Python calls them each step.

        `jacobians(x, u, p)` returns (∂step/∂x, ∂step/∂p), with a column for each entry of
        `params` in declared order. Without it, and for `output`, finite differences are used.
        `check_jacobians` compares the two along the starting trajectory.
        """
        model = cls.__new__(cls)
        model._define("step", step, params, x0, output, None)
        if jacobians is not None:
            takes_time(jacobians, "jacobians")
        elif check_jacobians:
            raise InputError("check_jacobians needs the jacobians to check")
        model._untraced, model._jacobians, model._check_jacobians = True, jacobians, check_jacobians
        return model

    @classmethod
    def from_sympy(
        cls,
        equations: Mapping[Any, Any],
        *,
        params: Mapping[Any, Any],
        x0: Any,
        inputs: Sequence[Any] = (),
        output: Any = None,
        time: Any = None,
        discrete: bool = False,
        **options: Any,
    ) -> Model:
        """A model from a dict of state → SymPy expression for its rate, or if `discrete` for its
        next value. `params` and `x0` may be keyed by symbols. `inputs` lists the input symbols,
        `output` the measured expressions, and `time` is the symbol for time. Other `options` go to
        `from_ode`."""
        from greyfit._symbolic import from_sympy

        make = cls if discrete else cls.from_ode
        return from_sympy(make, equations, params, x0, inputs, output, time, options)

    def linearize(self, x: ArrayLike, u: ArrayLike = (), t: float = 0.0) -> Linearization:
        """The exact Jacobians (A, B, C, D) at a state and input, in the model's own kind of
        time."""
        from greyfit._control import linearize

        return linearize(self, x, u, t)

    def to_control(self, *, inputs: int | None = None, dt: float | None = None) -> Any:
        """The model as a python-control `NonlinearIOSystem`, with its values as `params`.

        `inputs` is how many there are, if the model has not been fitted. `dt` is the sample time of
        a model in discrete time.
        """
        from greyfit._control import to_control

        return to_control(self, inputs, dt)

    @property
    def params(self) -> Mapping[str, Param]:
        return MappingProxyType(
            {name: p for name, p in self._params.items() if name != OMEGA or not self._learned}
        )

    @property
    def x0(self) -> Param:
        return self._x0

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the states."""
        return self._states

    @overload
    def simulate(
        self, data: Data, warmup: int = 0, *, params: Mapping[str, Any] | None = None
    ) -> Trajectory: ...
    @overload
    def simulate(
        self, data: Sequence[Data], warmup: int = 0, *, params: Mapping[str, Any] | None = None
    ) -> list[Trajectory]: ...
    def simulate(
        self, data: Any, warmup: int = 0, *, params: Mapping[str, Any] | None = None
    ) -> Any:
        """Run the model on a record's inputs and times, or on each of a list of records.

        `warmup=n` estimates the initial state from the first `n` rows of outputs, and leaves them
        out of `.rmse`. `params` runs a batch: it maps names of parameters or states to B values
        each, and the trajectory gets a leading axis of length B.
        """
        from greyfit._simulate import simulate, simulate_batch

        if params is not None and warmup:
            raise InputError("a batch of params takes no warmup; give the initial states in params")
        found = (
            simulate(self, data, warmup) if params is None else simulate_batch(self, data, params)
        )
        return found[0] if isinstance(data, Data) else found

    def __repr__(self) -> str:
        kind = (
            "discrete time" if self._scheme is None else f"continuous time ({self._scheme.method})"
        )
        return f"<Model in {kind}: states {list(self._states)}, params {list(self.params)}>"

    def __getstate__(self) -> dict[str, Any]:
        """Graphs travel in place of functions, so those need not be importable."""
        if self._untraced:
            return vars(self)
        state: dict[str, Any] = vars(self) | {"_source": self._source.recorded(self._sizes)}
        if isinstance(self._residual, Dictionary):
            counts = state["_source"].functions["output"].functions
            state["_residual"] = self._residual._recorded([self._sizes(count) for count in counts])
        return state

    def _flat(self) -> Param:
        """Every entry of every parameter, fixed ones included."""
        return joined(self._params.values())

    def _values(self, flat: Array | None = None) -> dict[str, Any]:
        """The parameters' values, or the start of `flat`, by name: floats and arrays."""
        flat, values, start = self._flat().value if flat is None else flat, {}, 0
        for name, param in self.params.items():
            part = flat[start : start + param.value.size].reshape(param.value.shape)
            values[name], start = part.copy() if part.ndim else float(part), start + part.size
        return values

    def _output_names(self, count: int, data: Data | None = None) -> list[str]:
        """From the columns of a file if there are such, or else from the states."""
        plain = [f"y[{i}]" for i in range(count)]
        for names in (data._outputs if data else (), self._channels[1]):
            if len(names) == count and list(names) != plain:
                return list(names)
        return plain if self._has_output else list(self._states)

    def _flat_names(self) -> list[str]:
        names = [e for name, p in self.params.items() for e in entry_names(name, p.value.shape)]
        return names + (self._learned.entry_names(self._states) if self._learned else [])

    def _typical_sizes(self) -> Array:
        """For each entry of ω the size at which it matters; NaN for the other parameters."""
        physical = sum(param.value.size for param in self.params.values())
        return np.append(np.full(physical, np.nan), self._learned.sizes if self._learned else [])

    def _sizes(self, n_inputs: int) -> Sizes:
        shapes = tuple((name, param.value.shape) for name, param in self._params.items())
        return Sizes(len(self._states), n_inputs, shapes)

    def _equations(self, n_inputs: int) -> Equations:
        if self._learned is None or self._learned_equations is None:
            return self._source.equations(self._sizes(n_inputs))
        if n_inputs != self._learned.n_inputs:
            raise InputError(
                f"the residual was learned with {self._learned.n_inputs} inputs, but the data has "
                f"{n_inputs}"
            )
        return self._learned_equations

    def _with_learned(self, learned: Learned, omega: Param) -> Self:
        return self._changed(
            residual=None,
            learned=learned,
            learned_equations=learned.added_to(self._equations(learned.n_inputs)),
            params={**self._params, OMEGA: omega},
        )

    def _changed(self, **attributes: Any) -> Self:
        """A copy that shares the traced graphs."""
        model = object.__new__(type(self))
        vars(model).update(vars(self) | {f"_{name}": value for name, value in attributes.items()})
        return model

    def _with_values(self, flat: Array, x0: Param | None = None) -> Self:
        params, start = {}, 0
        for name, param in self._params.items():
            stop = start + param.value.size
            params[name] = replaced(param, value=flat[start:stop].reshape(param.value.shape))
            start = stop
        return self._changed(params=params, x0=self._x0 if x0 is None else x0)
