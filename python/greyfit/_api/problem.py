"""The cost of a model on some records, as a function of one vector."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from greyfit._api.data import Data, as_records
from greyfit._api.losses import LossLike, as_loss
from greyfit._api.model import Model, spec_of
from greyfit._api.penalties import Penalties, as_penalties
from greyfit._base.arrays import Array, as_floats
from greyfit._base.errors import InputError, warn
from greyfit._core import is_vector
from greyfit._cost.define import define_problem
from greyfit._cost.least_squares import count_residuals, jacobian_matrix, residual_vector
from greyfit._cost.problem import FitProblem
from greyfit._model.param import Param
from greyfit._search.black_box import scaled_by_filter
from greyfit._search.levels import with_guessed_levels

if TYPE_CHECKING:
    from scipy.optimize import Bounds

# One for all, or one per output, row or value; or a list with one of those for each record.
Weights: TypeAlias = ArrayLike | Sequence[ArrayLike]
# States go by their names or their numbers.
ProcessNoise: TypeAlias = Literal["auto"] | Sequence[str | int] | Mapping[Any, float | Param]


class Problem:
    """The cost as a function of one vector `v`, for sweeps and for optimizers of your own.

    `v` is in the model's own units. It holds the free parameters in declared order, then the
    weights of a black-box term, then any noise levels, and then each record's free initial state. A
    parameter that is per record counts as an array over the records.

    Parameters
    ----------
    model : Model
        Its values are `start`.
    data : Data or list of Data
        The records.
    loss : str, loss from greyfit.losses or function, optional
        "squared", "huber" or "cauchy", or your own `f(error)`, `f(predicted, measured)` or
        `f(predicted, measured, p)` of one row. The default is the sum of squared errors over every
        measured value, row 0 included.
    weights : array_like, optional
        They multiply the squared errors: one for all, or one per output, row or value. For several
        records it may be a list of such.
    penalties : list, optional
        Terms from `greyfit.penalties`, or functions `f(x, u, p)` that are added at every row.
    process_noise : "auto", list or dict, optional
        Makes the cost -2 log likelihood, by an extended Kalman filter. "auto" disturbs every state,
        and a list the named ones. A dict maps states to their deviation per root of time, where a
        number is a starting value and a `Param` can bound or fix it. In `v`, these levels are
        followed by the deviation of each output's noise.

    Examples
    --------
    >>> from scipy.optimize import minimize
    >>> import greyfit as gf
    >>> model = gf.Model.from_ode(lambda x, u, p: -p.k * x, params={"k": 1.0}, x0=[5.0])
    >>> problem = gf.Problem(model, gf.Data(y=[8.1, 3.9, 2.1, 0.9, 0.5], dt=1))
    >>> found = minimize(problem.value_and_grad, problem.start, jac=True, bounds=problem.bounds)
    >>> print(problem.names, found.x.round(2))
    ['k', 'x0[0]'] [0.71 8.08]
    """

    def __init__(
        self,
        model: Model,
        data: Data | Sequence[Data],
        *,
        loss: LossLike | None = None,
        weights: Weights | None = None,
        penalties: Penalties | None = (),
        process_noise: ProcessNoise | None = None,
    ) -> None:
        records = as_records(data)
        spec = scaled_by_filter(spec_of(model), records, weights, process_noise)
        definition = define_problem(
            spec, records, as_loss(loss), weights, as_penalties(penalties), process_noise
        )
        if definition.terms.sparsity is not None and definition.terms.sparsity.spec.weight is None:
            raise InputError("only fit can choose a sparsity weight; give a Problem a number")
        if definition.terms.has_open_ridge():
            raise InputError("only fit can choose a ridge's weight; give a Problem a number")
        self._problem = with_guessed_levels(definition.compile())
        # A call on a short record takes microseconds, so a clean vector goes straight to the engine
        # if that computes the whole cost.
        self._size = self._problem.unknowns.size
        self._engine_suffices = not definition.terms.has_vector_penalties()

    @property
    def names(self) -> list[str]:
        """The name of each entry of `v`."""
        return list(self._problem.unknowns.names)

    @property
    def start(self) -> Array:
        """The starting values."""
        return self._problem.start

    @property
    def bounds(self) -> Bounds:
        """The bounds, as the `scipy.optimize.Bounds` that `minimize` and `least_squares` take."""
        from scipy.optimize import Bounds

        vector = self._problem.unknowns.vector
        lower = np.where(vector.log, np.maximum(vector.min, np.finfo(float).tiny), vector.min)
        return Bounds(lower, vector.max.copy())

    def value(self, v: ArrayLike) -> Any:
        """The cost at one point, or at many side by side.

        Parameters
        ----------
        v : array_like
            Of shape (n,) or (B, n), laid out as `names`.

        Returns
        -------
        float or ndarray
            It is infinite where the simulation diverges. A warning says if that is because the
            integrator cannot meet its tolerance, or because `Steady` finds no equilibrium.

        Examples
        --------
        >>> import greyfit as gf
        >>> model = gf.Model.from_ode(lambda x, u, p: -p.k * x, params={"k": 1.0}, x0=[5.0])
        >>> problem = gf.Problem(model, gf.Data(y=[8.1, 3.9, 2.1, 0.9, 0.5], dt=1))
        >>> print(problem.value([[1, 5], [0.7, 8]]).round(2))
        [16.47  0.04]
        """
        if self._engine_suffices and is_vector(v, self._size):
            cost = self._problem.engine.cost(v)
            if cost < math.inf:
                return cost
        else:
            cost = self._problem.value(as_vector(self._problem, v, batch=True))
        self._warn_of_shortfall(v, cost)
        return cost

    def value_and_grad(self, v: ArrayLike, mode: str = "auto") -> tuple[Any, Array]:
        """The cost and its exact gradient.

        Parameters
        ----------
        v : array_like
            Of shape (n,) or (B, n), laid out as `names`.
        mode : {"auto", "forward", "adjoint"}
            The recursion. Both give the same gradient, and "auto" takes the faster.

        Returns
        -------
        cost : float or ndarray
            As from `value`.
        gradient : ndarray
            Shaped like `v`, and NaN where the cost is infinite. An entry too large for a double is
            an infinity of the right sign, and `diagnose` gives its size.

        Examples
        --------
        >>> import greyfit as gf
        >>> model = gf.Model.from_ode(lambda x, u, p: -p.k * x, params={"k": 1.0}, x0=[5.0])
        >>> problem = gf.Problem(model, gf.Data(y=[8.1, 3.9, 2.1, 0.9, 0.5], dt=1))
        >>> print(problem.value_and_grad([1, 5])[1].round(2))
        [12.7  -8.18]
        """
        if self._engine_suffices and is_vector(v, self._size):
            found = self._problem.engine.gradient(v, str(mode))
            if found[0] < math.inf:
                return found
        else:
            found = self._problem.value_and_grad(as_vector(self._problem, v, batch=True), str(mode))
        self._warn_of_shortfall(v, found[0])
        return found

    def residuals(self, v: ArrayLike) -> Array:
        """Numbers whose squares add up to the cost.

        Parameters
        ----------
        v : array_like
            Of shape (n,) or (B, n), laid out as `names`.

        Returns
        -------
        ndarray
            They go record by record and row by row. Under the squared loss they are prediction
            minus measurement, times the root of the weight. Values that were not measured have
            none. Those of ridge terms and priors come last, and a sparsity penalty has none.

        Examples
        --------
        >>> import greyfit as gf
        >>> model = gf.Model.from_ode(lambda x, u, p: -p.k * x, params={"k": 1.0}, x0=[5.0])
        >>> problem = gf.Problem(model, gf.Data(y=[8.1, 3.9, 2.1, 0.9, 0.5], dt=1))
        >>> print(problem.residuals([0.7, 8]).round(2))
        [-0.1   0.07 -0.13  0.08 -0.01]
        """
        return self._for_each(residual_vector, v, ())

    def jacobian(self, v: ArrayLike) -> Array:
        """The exact derivative of `residuals`.

        Parameters
        ----------
        v : array_like
            Of shape (n,) or (B, n), laid out as `names`.

        Returns
        -------
        ndarray
            With a row for each residual and a column for each entry of `v`.

        Examples
        --------
        >>> from scipy.optimize import least_squares
        >>> import greyfit as gf
        >>> model = gf.Model.from_ode(lambda x, u, p: -p.k * x, params={"k": 1.0}, x0=[5.0])
        >>> problem = gf.Problem(model, gf.Data(y=[8.1, 3.9, 2.1, 0.9, 0.5], dt=1))
        >>> print(least_squares(problem.residuals, problem.start, problem.jacobian).x.round(2))
        [0.71 8.08]
        """
        return self._for_each(jacobian_matrix, v, (self._size,))

    def _for_each(
        self, function: Callable[[FitProblem, Array], Array], v: ArrayLike, tail: tuple[int, ...]
    ) -> Array:
        problem, array = self._problem, as_vector(self._problem, v, batch=True)
        if problem.is_filtered:
            raise InputError(
                "under process_noise the cost is no sum of squares, so it has no residuals. Use "
                "value_and_grad, as with scipy.optimize.minimize"
            )
        if array.ndim == 1:
            found = function(problem, array)
        else:
            members = np.array([function(problem, member) for member in array])
            found = members.reshape(len(array), count_residuals(problem), *tail)
        self._warn_of_shortfall(array, found)
        return found

    def _warn_of_shortfall(self, v: ArrayLike, found: Any) -> None:
        """Of a batch, only the first member for which `found` is not finite is looked into."""
        may_fall_short = self._problem.model.tolerance or self._problem.unknowns.rules
        if not may_fall_short or (is_finite := np.isfinite(found)).all():
            return
        members = np.atleast_2d(as_vector(self._problem, v, batch=True))
        lost = members[is_finite.reshape(len(members), -1).all(axis=1).argmin()]
        if message := self._problem.run_at(lost).shortfall():
            warn(message)

    def __repr__(self) -> str:
        records = self._problem.records
        rows = sum(map(len, records))
        return f"<Problem: {self._size} unknowns, {len(records)} records, {rows:,} rows>"


def problem_of(problem: object, taker: str) -> FitProblem:
    if not isinstance(problem, Problem):
        raise InputError(f"{taker} takes a Problem(model, data), got {type(problem).__name__}")
    return problem._problem


def as_vector(problem: FitProblem, v: ArrayLike, *, batch: bool = False) -> Array:
    array, n = as_floats(v, "v"), problem.unknowns.size
    if array.shape != (n,) and not (batch and array.shape[1:] == (n,)):
        shown = ", ".join(problem.unknowns.names[:12]) + (", …" if n > 12 else "")
        shapes = f"({n},) or (B, {n})" if batch else f"({n},)"
        raise InputError(f"v must have shape {shapes} for [{shown}], got {array.shape}")
    return array
