"""Models in discrete time, in continuous time, and from callbacks."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import (
    TYPE_CHECKING,
    Any,
    Literal,
    Self,
    TypeAlias,
    TypedDict,
    TypeVar,
    Unpack,
    cast,
    overload,
)

from numpy.typing import ArrayLike

from greyfit._api.data import Data, as_records
from greyfit._api.initial_state import InitialState, as_x0
from greyfit._api.residuals import ResidualLike, as_residual
from greyfit._api.trajectory import Trajectory, as_trajectory
from greyfit._base.arrays import as_count
from greyfit._base.errors import InputError
from greyfit._io.control import Linearization, linearize, to_control
from greyfit._io.symbolic import by_name, delay_by_name, from_sympy
from greyfit._model.delay import DelayLike, read_delay
from greyfit._model.equations import ModelFunction, takes_time, warn_of_signature, whole_state
from greyfit._model.functions import CallbackFunctions, JacobianFunction, TracedFunctions
from greyfit._model.initial_state import read_x0
from greyfit._model.integrators import DEFAULT_RTOL, Scheme, Tolerance
from greyfit._model.learned import OMEGA
from greyfit._model.linear import linear_functions
from greyfit._model.param import Param, ParamLike, read_params
from greyfit._model.spec import ModelSpec
from greyfit._search.simulate import simulate
from greyfit._search.state_space import MAX_ORDER, state_space
from greyfit._sweep.batch import simulate_batch

if TYPE_CHECKING:
    import control
    import sympy


# One for all states or one for each, in order or by name.
AbsoluteTolerance: TypeAlias = ArrayLike | Mapping[str, float] | None


class OdeOptions(TypedDict, total=False):
    residual: ResidualLike | None
    method: str
    substeps: int | Literal["auto"]
    hold: str
    rtol: float
    atol: AbsoluteTolerance
    delay: DelayLike
    jump: ModelFunction | Mapping[sympy.Expr | str, sympy.Expr | float] | None


class Model:
    """A model in discrete time: x[k+1] = step(x[k], u[k], p) and y[k] = output(x[k], u[k], p).

    For a differential equation, use `Model.from_ode`. The functions are traced and compiled when
    the model first meets data, and checked on numbers. A fit or a simulation does not call them.

    Parameters
    ----------
    step : function
        `step(x, u, p)` returns the next state, from the state, the inputs and the parameters. The
        parameter "k" is `p.k`. A function that declares a fourth argument also gets the time.
    params : dict
        From names to starting values, which are numbers, arrays or `Param`s.
    x0 : list, dict, Param, function or Steady
        The initial state. A dict also names the states. A plain number is a guess, which a fit
        estimates, and `Param(value, fixed=True)` is held. A function of `p`, for one entry or for
        the whole, makes it follow from the parameters.
    output : function, optional
        `output(x, u, p)` returns what is measured. By default that is the whole state.
    residual : term from greyfit.residuals or function, optional
        A black-box term to learn, or a function of your own, which is added to the step.
    delay : float, str or list, optional
        The dead time of the inputs, in units of time: a number, a parameter's name, or one of
        those for each input. A fraction of a sample mixes the two nearest samples. Before the
        record, an input has its first value.

    Examples
    --------
    >>> import greyfit as gf
    >>> model = gf.Model(lambda x, u, p: p.a * x + u, params={"a": 0.5}, x0=[0.0])
    >>> print(model.simulate(gf.Data(u=[1, 1, 1, 1])).y[:, 0])
    [0.   1.   1.5  1.75]
    """

    def __init__(
        self,
        step: ModelFunction,
        *,
        params: Mapping[str, ParamLike],
        x0: InitialState,
        output: ModelFunction | None = None,
        residual: ResidualLike | None = None,
        delay: DelayLike = None,
    ) -> None:
        delays, values = read_delay(delay, read_params(params))
        start, states = read_x0(as_x0(x0), values)
        black_box, term = as_residual(residual)
        if black_box is not None and OMEGA in values:
            raise InputError(f"the name {OMEGA!r} is kept for the residual's weights")
        for function, role in (
            (step, "step"),
            (whole_state if output is None else output, "output"),
        ):
            takes_time(function, role)
            warn_of_signature(function, f"the model's {'function' if role == 'step' else role}")
        functions = TracedFunctions(step, whole_state if output is None else output, term)
        self._spec = ModelSpec(
            functions,
            values,
            start,
            states,
            has_output=output is not None,
            black_box=black_box,
            delay=delays,
        )

    @classmethod
    def from_ode(
        cls,
        rhs: ModelFunction,
        *,
        params: Mapping[str, ParamLike],
        x0: InitialState,
        output: ModelFunction | None = None,
        residual: ResidualLike | None = None,
        method: str = "auto",
        substeps: int | Literal["auto"] = "auto",
        hold: str = "zero",
        rtol: float = DEFAULT_RTOL,
        atol: AbsoluteTolerance = None,
        delay: DelayLike = None,
        jump: ModelFunction | None = None,
    ) -> Self:
        """A model in continuous time: dx/dt = rhs(x, u, p).

        By default each interval between two samples gets the steps that it needs, by an explicit
        or a stiff method as the model asks. Gradients are exact for the steps taken.

        Parameters
        ----------
        rhs : function
            `rhs(x, u, p)` returns the rate of each state. A fourth argument gets the time.
        params, x0, output, residual
            As for `Model`. A residual is added to the rates.
        method : {"auto", "euler", "rk4", "rosenbrock"}
            The integrator. "rosenbrock" is the stiff one.
        substeps : int or "auto"
            A number takes so many equal steps in every interval and checks nothing. They are RK4
            steps unless a method is named.
        hold : {"zero", "linear", "cubic"}
            How the input goes from one sample to the next.
        rtol : float
            The error of a step stays below this share of each state's size.
        atol : float, list or dict, optional
            An error that is always small enough, for all states or for each. By default it follows
            each state's own size.
        delay : float, str or list, optional
            As for `Model`. It shifts the held inputs by that much time.
        jump : function, optional
            `jump(x, u, p)` is the state just after each row has been measured, as after a dose. A
            state whose jump reads a delayed input jumps when that input arrives.

        Returns
        -------
        Model

        Examples
        --------
        >>> import greyfit as gf
        >>> def spring(x, u, p):
        ...     return [x[1], -p.k * x[0]]
        >>> model = gf.Model.from_ode(spring, params={"k": 4}, x0={"position": 1, "speed": 0})
        >>> print(model.simulate(gf.Data(t=[0, 0.5, 1])).x[:, 0].round(4))  # cos 2t
        [ 1.      0.5403 -0.4161]
        """
        takes_time(rhs, "rhs")
        model = Model(rhs, params=params, x0=x0, output=output, residual=residual, delay=delay)
        scheme = Scheme.checked(method, substeps, hold, Tolerance.checked(rtol, atol, model.states))
        functions = spec_of(model).functions
        if jump is not None:
            takes_time(jump, "jump")
            warn_of_signature(jump, "the model's jump")
            assert isinstance(functions, TracedFunctions)
            functions.add_jump(jump)
        return _changed(model, cls, scheme=scheme)

    @classmethod
    def from_callbacks(
        cls,
        step: ModelFunction,
        *,
        params: Mapping[str, ParamLike],
        x0: InitialState,
        output: ModelFunction | None = None,
        jacobians: JacobianFunction | None = None,
        check_jacobians: bool = False,
    ) -> Self:
        """A model in discrete time whose functions cannot be traced. Python calls them each step.

        Parameters
        ----------
        step, params, x0, output
            As for `Model`, but the functions may be any Python.
        jacobians : function, optional
            `jacobians(x, u, p)` returns (∂step/∂x, ∂step/∂p), with a column for each entry of
            `params` in declared order. Without it, and for `output`, finite differences are used.
        check_jacobians : bool
            Whether to compare `jacobians` with finite differences along the starting trajectory.

        Returns
        -------
        Model

        Examples
        --------
        >>> import math
        >>> import greyfit as gf
        >>> step = lambda x, u, p: [p.a * math.gamma(x[0])]
        >>> model = gf.Model.from_callbacks(step, params={"a": 1}, x0=gf.Param([3], fixed=True))
        >>> print(round(gf.fit(model, gf.Data(y=[3, 4, 12])).params["a"], 4))
        2.0
        """
        model = Model(step, params=params, x0=x0, output=output)
        if jacobians is not None:
            takes_time(jacobians, "jacobians")
        elif check_jacobians:
            raise InputError("check_jacobians needs the jacobians to check")
        output = spec_of(model).functions.output
        functions = CallbackFunctions(step, output, jacobians, check_jacobians)
        return _changed(model, cls, functions=functions)

    @classmethod
    def from_sympy(
        cls,
        equations: Mapping[sympy.Expr | str, sympy.Expr | float],
        *,
        params: Mapping[sympy.Expr | str, ParamLike],
        x0: InitialState | Mapping[sympy.Expr, ParamLike],
        inputs: sympy.Expr | str | Sequence[sympy.Expr | str] = (),
        output: sympy.Expr | Sequence[sympy.Expr] | None = None,
        time: sympy.Expr | str | None = None,
        discrete: bool = False,
        **options: Unpack[OdeOptions],
    ) -> Model:
        """A model from SymPy expressions.

        Parameters
        ----------
        equations : dict
            From each state's symbol to the expression for its rate, or for its next value.
        params, x0
            As for `Model`. They may be keyed by symbols, and an entry of `x0` may be an expression
            in the parameters.
        inputs : symbol or list of them, optional
            In the order of the data's columns.
        output : expression or list of them, optional
            What is measured. By default that is the whole state.
        time : symbol, optional
            The one that stands for the time.
        discrete : bool
            Whether the equations give next values, and not rates.
        **options
            Those of `from_ode`. `atol` may be keyed by symbols, `delay` may be a parameter's
            symbol, and `jump` may be a dict from states to expressions.

        Returns
        -------
        Model

        Examples
        --------
        >>> import sympy
        >>> import greyfit as gf
        >>> level, inflow, k = sympy.symbols("level inflow k")
        >>> rates = {level: inflow - k * level}
        >>> gf.Model.from_sympy(rates, inputs=inflow, params={k: 2}, x0=[0]).states
        ('level',)
        """
        numeric = from_sympy(
            equations, params, as_x0(x0), inputs, output, time, options.get("jump"), discrete
        )
        if numeric.jump is not None:
            if discrete:
                raise InputError("jump is for continuous time; in a map, make it part of the step")
            options["jump"] = numeric.jump
        if "delay" in options:
            options["delay"] = delay_by_name(options["delay"])
        if isinstance(atol := options.get("atol"), Mapping):
            options["atol"] = Tolerance.checked(DEFAULT_RTOL, by_name(atol), numeric.states).atol
        make: Callable[..., Model] = cls if discrete else cls.from_ode
        model = make(
            numeric.step, params=numeric.params, x0=numeric.x0, output=numeric.output, **options
        )
        if len(model.states) != len(numeric.states):
            raise InputError(
                f"x0 has {len(model.states)} values, but the states are {list(numeric.states)}"
            )
        return _changed(model, cls, states=numeric.states)

    @classmethod
    def state_space(
        cls, data: Data | Sequence[Data], order: int, *, residual: ResidualLike | None = None
    ) -> Self:
        """A linear model in discrete time, for when there is no physics::

            x[k+1] = A x[k] + B (u[k] - u_offset)
            y[k]   = C x[k] + D (u[k] - u_offset) + y_offset

        A subspace method gives its starting values, and `fit` refines them. The start is stable,
        and its states are uncorrelated and of unit size. `u_offset` is fixed at the inputs' mean.

        Parameters
        ----------
        data : Data or list of Data
            Evenly sampled records.
        order : int
            The number of states.
        residual : term from greyfit.residuals or function, optional
            It is added to both equations. A function of your own returns a term for each state, and
            may go on with one for each output.

        Returns
        -------
        Model

        Examples
        --------
        >>> import numpy as np
        >>> import greyfit as gf
        >>> u = np.random.default_rng(0).normal(size=200)
        >>> data = gf.Data(u=u, y=np.convolve(u, 0.8 ** np.arange(200))[:200])
        >>> print(gf.fit(gf.Model.state_space(data, 1), data).params["A"].round(3))
        [[0.8]]
        """
        black_box, term = as_residual(residual)
        spec = state_space(as_records(data), as_count(order, "order", 1, MAX_ORDER))
        if term is not None:
            spec = replace(spec, functions=linear_functions(term))
            spec.equations(len(spec.input_names))
        return _changed(as_model(spec, None), cls, black_box=black_box)

    def linearize(self, x: ArrayLike, u: ArrayLike = (), t: float = 0.0) -> Linearization:
        """The exact Jacobians at one point, in the model's own kind of time.

        Parameters
        ----------
        x, u : array_like
            The state and the inputs.
        t : float
            The time.

        Returns
        -------
        Linearization
            The matrices (A, B, C, D). They leave out any dead time.

        Examples
        --------
        >>> import greyfit as gf
        >>> model = gf.Model.from_ode(lambda x, u, p: u - p.k * x**2, params={"k": 2}, x0=[1])
        >>> print(*model.linearize(x=[3], u=[0]))
        [[-12.]] [[1.]] [[1.]] [[0.]]
        """
        return linearize(self._spec, x, u, t)

    def to_control(
        self, *, inputs: int | None = None, dt: float | None = None
    ) -> control.NonlinearIOSystem:
        """The model as a system of python-control.

        Parameters
        ----------
        inputs : int, optional
            How many there are, if the model has not been fitted.
        dt : float, optional
            The sample time of a model in discrete time.

        Returns
        -------
        control.NonlinearIOSystem
            Its `params` are the model's values. It keeps them when it is joined with a system that
            has parameters of the same names.

        Examples
        --------
        >>> import greyfit as gf
        >>> model = gf.Model.from_ode(lambda x, u, p: u - p.k * x, params={"k": 2}, x0=[0])
        >>> print(model.to_control().dynamics(0, [1], [5]))
        [3.]
        """
        return to_control(self._spec, inputs, dt)

    @property
    def params(self) -> Mapping[str, Param]:
        """The parameters by name, without the weights of a black-box term."""
        return MappingProxyType(self._spec.physical_params)

    @property
    def x0(self) -> Param:
        """The initial state, as one vector. What follows from the parameters shows as fixed."""
        return self._spec.x0.values

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the states."""
        return self._spec.states

    @overload
    def simulate(
        self, data: Data, warmup: int = 0, *, params: Mapping[str, ArrayLike] | None = None
    ) -> Trajectory: ...
    @overload
    def simulate(
        self,
        data: Sequence[Data],
        warmup: int = 0,
        *,
        params: Mapping[str, ArrayLike] | None = None,
    ) -> list[Trajectory]: ...
    def simulate(
        self,
        data: Data | Sequence[Data],
        warmup: int = 0,
        *,
        params: Mapping[str, ArrayLike] | None = None,
    ) -> Trajectory | list[Trajectory]:
        """Run the model on a record's inputs and times.

        Parameters
        ----------
        data : Data or list of Data
            It needs no outputs, unless the run is to be scored or warmed up.
        warmup : int
            So many first rows of outputs estimate the initial state, and are left out of `.rmse`.
            If the model has parameters per record, they estimate those too, and initial values that
            are fixed or follow from a rule are kept.
        params : dict, optional
            Runs a batch. It maps names of parameters or states to B values each, and the trajectory
            gets a leading axis of length B.

        Returns
        -------
        Trajectory or list of Trajectory
            One for each record.

        Examples
        --------
        >>> import greyfit as gf
        >>> model = gf.Model.from_ode(lambda x, u, p: -p.k * x, params={"k": 1.0}, x0=[5.0])
        >>> print(model.simulate(gf.Data(t=[0, 1, 2])).y[:, 0].round(3))
        [5.    1.839 0.677]
        >>> model.simulate(gf.Data(t=[0, 1, 2]), params={"k": [1, 2, 3, 4]}).y.shape
        (4, 3, 1)
        """
        if params is None:
            runs = simulate(self._spec, as_records(data), as_count(warmup, "warmup", 0))
        elif warmup:
            raise InputError("a batch of params takes no warmup; give the initial states in params")
        else:
            runs = [simulate_batch(self._spec, record, params) for record in as_records(data)]
        return as_trajectory(runs[0]) if isinstance(data, Data) else list(map(as_trajectory, runs))

    def __repr__(self) -> str:
        scheme = self._spec.scheme
        kind = "discrete time" if scheme is None else f"continuous time ({scheme.method})"
        return f"<Model in {kind}: states {list(self.states)}, params {list(self.params)}>"


AnyModel = TypeVar("AnyModel", bound=Model)


def _changed(new: Model, kind: type[AnyModel], **fields: Any) -> AnyModel:
    """Finish a model that one of the other constructors has just made. A subclass's own `__init__`
    is not called for those, since it may take other arguments."""
    new.__class__, new._spec = kind, replace(new._spec, **fields)
    return cast(AnyModel, new)


def spec_of(model: object) -> ModelSpec:
    if not isinstance(model, Model):
        raise InputError(f"model must be a greyfit Model, got {type(model).__name__}")
    return model._spec


def as_model(spec: ModelSpec, like: Model | None) -> Model:
    """A model that holds `spec`. It keeps the class of `like`, which may be one of the user's."""
    model = Model(whole_state, params={}, x0=spec.x0.values) if like is None else copy.copy(like)
    model._spec = spec
    return model
