"""What a fit found."""

from __future__ import annotations

import copy
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, overload

import numpy as np

from greyfit._arrays import Array, as_count, unknown_name
from greyfit._bands import half_widths
from greyfit._covariance import outputs_at
from greyfit._data import Data
from greyfit._descent import Point
from greyfit._errors import InputError
from greyfit._horizon import longest
from greyfit._learned import LearnedTerm
from greyfit._model import Model
from greyfit._optimize.monitor import Iteration
from greyfit._param import Param, joined
from greyfit._problem import Problem
from greyfit._profile import Profile, profile
from greyfit._search import Search
from greyfit._simulate import Trajectory, simulate
from greyfit._starts import Minimum
from greyfit._statistics import t_quantile
from greyfit._trust import Trust, assess
from greyfit._unknowns import Unknowns


@dataclass(frozen=True)
class Facts:
    """What the report tells of the search, as plain data."""

    cost: float
    success: bool
    message: str
    horizon: int
    # Of the longest record.
    steps: int
    n_measured: int
    optimizer: str
    inexact: str
    seconds: float
    # The unknowns with a structurally zero gradient, and why.
    silent: dict[str, str]
    # One per output, if the fit had such.
    weights: list[float] | None
    # Of every parameter and initial state, fixed or not.
    start: list[float]


class Result:
    """The outcome of `fit`. Print it for a report.

    - `params`: each parameter's estimate by name, fixed ones included
    - `x0`: the initial states, records × states
    - `cost`, `success` and `message`: where the search ended, and why
    - `horizon`: the steps of free simulation that the cost belongs to
    - `residual`: the learned black-box term, or None
    - `history`: an entry for each iteration, the start included
    - `minima`: the distinct minima that the starts found, the best first
    - `model`: the model with the fitted values, and the first record's initial state
    - `names`: the free unknowns, in the order of `cov` and `corr`
    """

    def __init__(
        self,
        model: Model,
        x0: list[Param],
        facts: Facts,
        history: list[Iteration],
        minima: list[Minimum],
    ) -> None:
        self.model, self.history, self.minima = model, history, minima
        self.cost, self.success, self.message = facts.cost, facts.success, facts.message
        self.horizon, self.params = facts.horizon, model._values()
        self._facts, self._unknowns = facts, Unknowns(model, x0)
        self.names, self.x0 = list(self._unknowns.names), np.array([state.value for state in x0])
        self.residual: LearnedTerm | None = None
        if model._learned is not None:
            continuous = model._scheme is not None
            self.residual = LearnedTerm(
                model._learned, model.states, model._flat().value, continuous
            )
        # The problem and the solution. A loaded result has no data, and so neither.
        self._live: tuple[Problem, Point] | None = None

    @classmethod
    def _of(cls, search: Search) -> Result:
        problem, point, optimizer = search.problem, search.point, search.plan.optimizer
        unknowns, roots = problem._unknowns, problem._roots
        x0 = [unknowns.fitted_x0(point.v, i) for i in range(len(problem._records))]

        def model_at(at: Point) -> Model:
            return problem._model._with_values(unknowns.all_params(at.v), x0[0])

        facts = Facts(
            float(point.cost),
            point.status.success and math.isfinite(point.cost),
            " ".join([point.status.message, *search.notes]),
            point.horizon() or longest(problem),
            longest(problem),
            problem._count_measured(),
            optimizer._name,
            optimizer._inexact,
            search.monitor.seconds(),
            search.silent,
            (roots[0] ** 2).tolist() if roots is not None and roots[0].ndim == 1 else None,
            joined([unknowns.flat, *unknowns.x0]).value.tolist(),
        )
        found = search.minima or [(point, 1)] * math.isfinite(point.cost)
        # The best one has been polished since it was ranked.
        found = [(other if rank else point, count) for rank, (other, count) in enumerate(found)]
        minima = [
            Minimum(float(p.cost), model_at(p)._values(), p.horizon() or longest(problem), n)
            for p, n in found
        ]
        result = cls(model_at(point), x0, facts, search.monitor.history, minima)
        result._live = problem, point
        return result

    def _with_data(self, what: str) -> tuple[Problem, Point]:
        if self._live is None:
            raise InputError(
                f"{what} needs the data, which a saved result does not hold; "
                "fit(result.model, data) brings it back"
            )
        return self._live

    @cached_property
    def _trust(self) -> Trust:
        return assess(*self._with_data("the covariance"))

    @cached_property
    def _fingerprints(self) -> list[str]:
        return [data._fingerprint for data in self._with_data("a record")[0]._records]

    @property
    def cov(self) -> Array:
        """The covariance of the unknowns in `names`. The variance is infinite for one that the data
        do not determine, and NaN for one at a bound."""
        return self._trust.covariance.matrix()

    @property
    def corr(self) -> Array:
        """The correlations of the unknowns in `names`."""
        cov = self.cov
        with np.errstate(all="ignore"):
            return np.asarray(cov / np.outer(*[np.sqrt(cov.diagonal())] * 2))

    def _errors(self) -> Array:
        """The standard error of every parameter and initial state; zero if it is fixed."""
        fixed = joined([self._unknowns.flat, *self._unknowns.x0]).fixed
        errors = np.zeros(len(fixed))
        errors[~fixed] = np.sqrt(np.maximum(self.cov.diagonal(), 0))
        return errors

    @property
    def stderr(self) -> dict[str, Any]:
        """Each parameter's standard error by name: zero if it is fixed, and else as in `cov`."""
        return self.model._values(self._errors())

    @property
    def noise(self) -> Array:
        """The estimated standard deviation of each output's errors."""
        return self._trust.noise.copy()

    @property
    def warnings(self) -> list[str]:
        """Reasons to distrust the estimates or their standard errors."""
        return list(self._trust.warnings)

    def robust(self) -> Result:
        """The same result, with standard errors, intervals and bands that allow for autocorrelated
        residuals."""
        result = copy.copy(self)
        result._trust = assess(*self._with_data("robust()"), robust=True)
        return result

    def intervals(self, level: float = 0.95) -> dict[str, tuple[Any, Any]]:
        """Each parameter's confidence interval from its standard error, as (lower, upper). It is
        symmetric, in the logarithm for a log parameter, but kept within the bounds."""
        flat = self._unknowns.flat
        half = t_quantile(level, self._trust.covariance.freedom) * self._errors()[: flat.value.size]
        with np.errstate(all="ignore"):
            ends = [
                np.where(flat.log, flat.value * np.exp(side / flat.value), flat.value + side)
                for side in (-half, half)
            ]
        lower, upper = (self.model._values(np.clip(end, flat.min, flat.max)) for end in ends)
        return {name: (lower[name], upper[name]) for name in lower}

    def profile(self, name: str, level: float = 0.95) -> Profile:
        """The profile likelihood of one of `names`, with its confidence `.interval`. It refits the
        others at each value, so it holds where the cost is far from a parabola."""
        problem, point = self._with_data("a profile")
        if name not in self.names:
            raise InputError(unknown_name(name, "free unknown", self.names))
        if not math.isfinite(self.cost):
            raise InputError("a fit with an infinite cost has no profile")
        return profile(problem, point, self._trust.covariance, self.names.index(name), level)

    def bootstrap(
        self,
        samples: int = 200,
        *,
        seed: int = 0,
        executor: Any = None,
        progress: bool | None = None,
    ) -> dict[str, Array]:
        """Each parameter's estimates from `samples` refits to the fitted outputs plus resampled
        residuals, in blocks if those are autocorrelated. A refit that fails gives NaN."""
        from greyfit._many import bootstrap

        return bootstrap(*self._with_data("a bootstrap"), samples, seed, executor, progress)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything but the data to a file, whole or not at all. `load` reads it back."""
        from greyfit._store.results import save

        save(self, path)

    def _record_number(self, data: Data) -> int | None:
        """Which record of the fit this is, if any."""
        same = [record is data for record in self._live[0]._records] if self._live else []
        if not any(same) and (data._x0 is None or self._live is None):
            same = [fingerprint == data._fingerprint for fingerprint in self._fingerprints]
        return same.index(True) if any(same) else None

    @overload
    def simulate(self, data: Data, warmup: int = 0) -> Trajectory: ...
    @overload
    def simulate(self, data: Sequence[Data], warmup: int = 0) -> list[Trajectory]: ...
    def simulate(self, data: Any, warmup: int = 0) -> Any:
        """Run the fitted model on a record, or on each of a list of records.

        A record of the fit starts from its fitted initial state; another from its own `x0`, or else
        from the first record's. `warmup=n` estimates the initial state from the first `n` rows of
        outputs instead, and leaves them out of `.rmse`.
        """

        def known_x0(record: Data) -> Param | None:
            if len(self.x0) == 1 and record._x0 is None:
                return None
            number = self._record_number(record)
            return None if number is None else self._unknowns.x0[number]

        trajectories = simulate(self.model, data, warmup, known_x0, self._facts.weights)
        for trajectory in trajectories:
            trajectory._half_widths = partial(
                self._half_widths, trajectory._data, trajectory.x[0], warmup
            )
        return trajectories[0] if isinstance(data, Data) else trajectories

    def _half_widths(self, data: Data, x0: Array, warmup: int, level: float, noise: bool) -> Array:
        number = 0 if data._x0 is None and len(self.x0) == 1 else self._record_number(data)
        places = None if number is None else self._unknowns.x0_places[number]
        record = self._record_number(data) if self._trust.row_noise else None
        return half_widths(self.model, data, x0, self._trust, places, warmup, level, noise, record)

    def plot(self, data: Data | int = 0, *, warmup: int = 0, ax: Any = None) -> Any:
        """`Trajectory.plot` of a record, or of the fit's record with that number. The latter shows
        the segments that the cost belongs to. Takes and returns the axes."""
        if isinstance(data, Data):
            return self.simulate(data, warmup).plot(ax=ax)
        problem, point = self._with_data("a plot without data=")
        record = problem._records[as_count(data, "the record's number", 0, len(self.x0) - 1)]
        if not point.is_cut() or warmup:
            return self.simulate(record, warmup).plot(ax=ax)
        outputs = outputs_at(problem, point)[data]
        return Trajectory(np.empty((len(record), 0)), outputs, record, 0, self.model).plot(ax=ax)

    def plot_convergence(self, *, ax: Any = None) -> Any:
        """The cost at each iteration, by horizon. Takes and returns the axes."""
        from greyfit._plot.fits import plot_convergence

        return plot_convergence(self.history, ax)

    def _repr_html_(self) -> str:
        from greyfit._report import as_html

        return as_html(self)

    def __repr__(self) -> str:
        from greyfit._report import as_text

        return as_text(self)
