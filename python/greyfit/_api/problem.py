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
    """The cost as a function of one vector `v`, in the model's own units.

    `v` holds the free parameters in declared order, then the weights of a black-box term, then each
    record's free initial state. A parameter that is per record counts as an array over the records.
    The default cost is the sum of squared errors over every measured value, row 0 included.
    `weights` multiply the squared errors: one for all, one per output, one per row or one per
    value. For `loss` and `penalties`, see the modules of those names.

    With `process_noise`, the cost is -2 log likelihood by an extended Kalman filter. It is "auto"
    for a disturbance on every state, a list of states, or a dict from states to the deviation per
    root of time. As in `params`, a number there is a starting value, and a `Param` can bound or fix
    it. These levels, and then the deviation of each output's noise, come before the initial states.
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
        """The cost at `v`, or at each row of `v`. It is infinite if the simulation diverges, with a
        warning if that is because the integrator cannot meet its tolerance, or `Steady` finds no
        equilibrium."""
        if self._engine_suffices and is_vector(v, self._size):
            cost = self._problem.engine.cost(v)
            if cost < math.inf:
                return cost
        else:
            cost = self._problem.value(as_vector(self._problem, v, batch=True))
        self._warn_of_shortfall(v, cost)
        return cost

    def value_and_grad(self, v: ArrayLike, mode: str = "auto") -> tuple[Any, Array]:
        """The cost and its exact gradient at `v`, or at each row of `v`.

        `mode` is "forward", "adjoint" or "auto". Where the cost is infinite the gradient is NaN.
        An entry too large for a double is an infinity of the right sign; `diagnose` gives its size.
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
        """Numbers whose squares add up to the cost, record by record and row by row.

        Under the squared loss they are prediction minus measurement, times the root of the weight.
        Values that were not measured have none. Those of ridge terms and priors come last, and a
        sparsity penalty has none.
        """
        return self._for_each(residual_vector, v, ())

    def jacobian(self, v: ArrayLike) -> Array:
        """The derivative of `residuals`, with a column for each entry of `v`."""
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
