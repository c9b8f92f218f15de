"""What a fit found, as plain data."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from greyfit._assess.innovations import output_noise
from greyfit._assess.likelihood import Likelihood, likelihood_of
from greyfit._assess.misfit import misfit_warnings
from greyfit._assess.quality import Quality, fit_percentages, quality_of
from greyfit._assess.uncertainty import Uncertainty, assess
from greyfit._base.arrays import Array
from greyfit._base.errors import InputError
from greyfit._base.statistics import t_quantile
from greyfit._cost.noise_levels import mean_weights
from greyfit._cost.problem import FitProblem
from greyfit._model.fitted import fitted_model
from greyfit._model.spec import ModelSpec
from greyfit._model.unknowns import Unknowns
from greyfit._search.overfit import overfit_warning
from greyfit._search.physics import PhysicsSummary, sign_warning, summary_of
from greyfit._search.ridge import ridge_note
from greyfit._search.state import FitOptions, FitState, Physics
from greyfit._solve.monitor import Iteration, Monitor
from greyfit._solve.point import Point


@dataclass(frozen=True, eq=False)
class Minimum:
    """One entry of `Result.minima`.

    Attributes
    ----------
    cost : float
        At this minimum.
    params : dict
        The estimates there.
    horizon : int
        The steps of free simulation that the cost belongs to.
    count : int
        How many of the starts ended there.

    Examples
    --------
    >>> import greyfit as gf
    >>> model = gf.Model.from_ode(lambda x, u, p: -p.k * x, params={"k": 1.0}, x0=[5.0])
    >>> gf.fit(model, gf.Data(y=[8.1, 3.9, 2.1, 0.9], dt=1), starts=4).minima[0].count
    4
    """

    cost: float
    params: dict[str, Any]
    horizon: int
    count: int


@dataclass(frozen=True)
class FitSummary:
    """What the report tells of the search."""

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
    zero_gradients: dict[str, str]
    # One per output, if the fit had such.
    weights: list[float] | None
    # Of every parameter and initial state, fixed or not.
    start: list[float]
    # If the physics was fitted first.
    physics: PhysicsSummary | None = None


class FilterSetting(NamedTuple):
    """What a fit's filter needs besides the estimates, in order to run again."""

    # How far each state has been from the first record's start, as a root mean square.
    spreads: Array
    # Those of each record, relative to the output's mean weight.
    sqrt_weights: list[Array] | None


@dataclass(frozen=True, eq=False)
class Solution:
    """The problem, with its data, and the point at which its fit ended."""

    problem: FitProblem
    point: Point
    # Whether the fit has estimated each output's weight.
    auto_weights: bool = False
    physics: Physics | None = None
    # The iterations that it took from there.
    iterations: int = 0

    @cached_property
    def likelihood(self) -> Likelihood | None:
        with np.errstate(all="ignore"):
            return likelihood_of(self.problem, self.point, self.auto_weights)

    @cached_property
    def filter_setting(self) -> FilterSetting:
        problem, v, given = self.problem, self.point.v, self.problem.terms.sqrt_weights
        runs = [problem.engine.trajectory(v, record)[0] for record in range(len(problem.records))]
        with np.errstate(all="ignore"):
            spreads = np.sqrt(np.mean((np.concatenate(runs) - runs[0][0]) ** 2, axis=0))
        typical = np.sqrt(mean_weights(given, problem.records))
        return FilterSetting(spreads, given and [part / typical for part in given])

    @cached_property
    def quality(self) -> Quality:
        with np.errstate(all="ignore"):
            return quality_of(self.problem, self.point)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        return assess(self.problem, self.point, self.quality)

    @cached_property
    def misfit(self) -> list[str]:
        with np.errstate(all="ignore"):
            return misfit_warnings(self.problem, self.point, self.quality)

    @cached_property
    def learning(self) -> list[str]:
        """The warnings about a black-box term. They need no covariance."""
        if self.physics is None or not math.isfinite(self.point.cost):
            return []
        with np.errstate(all="ignore"):
            overfit = overfit_warning(self.problem, self.point, self.physics, self.iterations)
            return list(
                filter(None, [overfit, sign_warning(self.problem, self.point, self.physics)])
            )

    @cached_property
    def fit_percent(self) -> Array:
        with np.errstate(all="ignore"):
            return fit_percentages(self.problem, self.point)

    @cached_property
    def numbers(self) -> dict[int, int]:
        """Of the records, by their `id`."""
        return {id(record): number for number, record in enumerate(self.problem.records)}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "numbers"}

    def is_assessed(self) -> bool:
        return "uncertainty" in self.__dict__


@dataclass(frozen=True, eq=False)
class FitOutcome:
    """What a `Result` holds."""

    # Both have the fitted values.
    model: ModelSpec
    unknowns: Unknowns
    summary: FitSummary
    history: list[Iteration]
    minima: list[Minimum]
    # A loaded result has no data and so no solution. It has the following instead.
    solution: Solution | None
    saved_fingerprints: tuple[str, ...] = ()
    given_uncertainty: Uncertainty | None = None
    saved_fit_percent: Array | None = None
    saved_likelihood: Likelihood | None = None
    saved_filter_setting: FilterSetting | None = None

    def solution_for(self, purpose: str) -> Solution:
        if self.solution is None:
            raise InputError(
                f"{purpose} needs the data, which a saved result does not hold; "
                "fit(result.model, data) brings it back"
            )
        return self.solution

    def fingerprints(self) -> list[str]:
        """Of the fitted records."""
        if self.solution is None:
            return list(self.saved_fingerprints)
        return [record.fingerprint for record in self.solution.problem.records]

    @cached_property
    def numbers(self) -> dict[str, int]:
        """Of the fitted records, by their fingerprints. Of two that are alike, the first counts."""
        return {key: number for number, key in reversed(list(enumerate(self.fingerprints())))}

    def uncertainty(self) -> Uncertainty:
        return self.given_uncertainty or self.solution_for("the covariance").uncertainty

    def warnings(self) -> list[str]:
        """A saved uncertainty holds them all."""
        own = [*self.solution.misfit, *self.solution.learning] if self.solution else []
        return [*own, *self.uncertainty().warnings]

    def fit_percent(self) -> Array | None:
        """None for a file of format 1."""
        return self.saved_fit_percent if self.solution is None else self.solution.fit_percent

    def likelihood(self) -> Likelihood | None:
        return self.saved_likelihood if self.solution is None else self.solution.likelihood

    def filter_setting(self) -> FilterSetting | None:
        """None without process noise."""
        if self.solution is None or not self.solution.problem.is_filtered:
            return self.saved_filter_setting
        return self.solution.filter_setting

    def noise(self) -> Array:
        """Of each output. A filter has it among its estimates, and needs no covariance for it."""
        if self.solution is None or not self.solution.problem.is_filtered:
            return self.uncertainty().noise
        return output_noise(self.solution.problem, self.solution.point.v)

    def process_noise(self) -> dict[str, Any] | None:
        model = self.unknowns.model
        if model.noise is None:
            return None
        levels = (self.unknowns.named[name].value for name in model.level_names)
        pairs = zip(model.noise.states, levels, strict=False)
        return {model.states[i]: level.copy() if level.ndim else float(level) for i, level in pairs}

    def is_assessed(self) -> bool:
        """Whether `uncertainty` is there without further work."""
        solution = self.solution
        return self.given_uncertainty is not None or (
            solution is not None and solution.is_assessed()
        )

    def standard_errors(self) -> Array:
        """Of every parameter and initial state; zero if it is fixed."""
        fixed = self.unknowns.everything.fixed
        errors = np.zeros(len(fixed))
        errors[~fixed] = np.sqrt(np.maximum(self.uncertainty().covariance.variances(), 0))
        return errors

    def interval_ends(self, level: float) -> tuple[Array, Array]:
        """Of every parameter and initial state."""
        flat, covariance = self.unknowns.everything, self.uncertainty().covariance
        half = t_quantile(level, covariance.degrees_of_freedom) * self.standard_errors()
        with np.errstate(all="ignore"):
            ends = [
                np.where(flat.log, flat.value * np.exp(side / flat.value), flat.value + side)
                for side in (-half, half)
            ]
        return np.clip(ends[0], flat.min, flat.max), np.clip(ends[1], flat.min, flat.max)

    def intervals(self, level: float) -> dict[str, tuple[Any, Any]]:
        lower, upper = map(self.unknowns.by_name, self.interval_ends(level))
        return {name: (lower[name], upper[name]) for name in lower}


def summarise(state: FitState, options: FitOptions, monitor: Monitor) -> FitOutcome:
    problem, point, unknowns = state.problem, state.point, state.problem.unknowns
    first = problem.terms.sqrt_weights[0] if problem.terms.sqrt_weights else None
    is_derived = problem.engine.starts.are_derived
    first_values = (problem.unknowns_at(problem.start) if is_derived else unknowns).everything.value
    summary = FitSummary(
        cost=float(point.cost),
        success=point.status.success and math.isfinite(point.cost),
        message=" ".join(filter(None, [point.status.message, *state.notes, ridge_note(problem)])),
        horizon=point.horizon() or problem.n_steps,
        steps=problem.n_steps,
        n_measured=problem.count_measured(),
        optimizer=options.optimizer.name,
        inexact=options.optimizer.inexact,
        seconds=monitor.seconds(),
        zero_gradients=state.zero_gradients,
        weights=(first**2).tolist() if first is not None and first.ndim == 1 else None,
        start=first_values.tolist(),
        physics=state.physics and summary_of(state.physics),
    )
    found = list(state.minima) or [(point, 1)] * math.isfinite(point.cost)
    # The best one has been polished since it was ranked.
    found = [(other if rank else point, count) for rank, (other, count) in enumerate(found)]
    minima = [
        Minimum(
            float(each.cost),
            unknowns.by_name(unknowns.all_params(each.v)),
            each.horizon() or problem.n_steps,
            count,
        )
        for each, count in found
    ]
    fitted = problem.unknowns_at(point.v)
    model = fitted_model(problem.model, fitted, lambda: [r.fingerprint for r in problem.records])
    solution = Solution(problem, point, options.auto_weights, state.physics, len(monitor.history))
    return FitOutcome(model, fitted, summary, monitor.history, minima, solution)
