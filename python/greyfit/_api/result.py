"""What a fit found."""

from __future__ import annotations

import copy
import math
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Generic, TypeVar, overload

import numpy as np

from greyfit._api.data import Data, as_records
from greyfit._api.learned_term import LearnedTerm
from greyfit._api.model import Model, as_model, spec_of
from greyfit._api.profile import Profile
from greyfit._api.trajectory import Trajectory, as_trajectory
from greyfit._assess.bootstrap import bootstrap
from greyfit._assess.profile import profile_likelihood
from greyfit._assess.simulation import Simulation
from greyfit._assess.uncertainty import assess
from greyfit._base.arrays import Array, as_count, as_path, unknown_name
from greyfit._base.errors import InputError
from greyfit._base.executors import ExecutorLike, check_executor
from greyfit._base.extras import require
from greyfit._base.progress import Progress
from greyfit._io.store.results import write_result
from greyfit._search.as_fitted import as_fitted, simulate_fitted
from greyfit._search.each import SettledFit
from greyfit._search.forecast import forecast
from greyfit._search.outcome import FitOutcome, Minimum
from greyfit._show.fit_plots import plot_convergence
from greyfit._show.report import as_html, as_text
from greyfit._show.residual_plot import plot_residuals
from greyfit._show.trajectory_plot import plot_trajectory
from greyfit._solve.monitor import Iteration

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

    from greyfit._show.axes import SeveralAxes


T = TypeVar("T")


class _Deferred(Generic[T]):
    """An attribute that a result of `fit_each` makes when it is first read. It takes longer than
    the fit did."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name, self.__doc__ = name, "See the attributes of `Result`."

    def __get__(self, result: Result | None, owner: type | None = None) -> T:
        if result is None:
            return self  # type: ignore[return-value]
        result._conclude()
        if self.name not in vars(result):
            raise AttributeError(self.name)
        return vars(result)[self.name]  # type: ignore[no-any-return]

    if TYPE_CHECKING:

        def __set__(self, result: Result, value: T) -> None: ...


class Result:
    """What `fit` found. Print it for a report.

    Attributes
    ----------
    params : dict
        Each parameter's estimate by name, fixed ones included. One that is per record has a leading
        axis of records, as it has in `stderr`.
    x0 : ndarray
        The initial states, records × states.
    cost : float
        Where the search ended.
    success : bool
        Whether it converged. `warnings` says whether the fit is any good.
    message : str
        Why it stopped.
    horizon : int
        The steps of free simulation that the cost belongs to.
    model : Model
        The model with the fitted values, and the first record's initial state. A parameter that is
        per record has its mean there.
    residual : LearnedTerm or None
        The fitted black-box term.
    process_noise : dict or None
        Each disturbed state's deviation per root of time.
    history : list of Iteration
        An entry for each iteration, the start included.
    minima : list of Minimum
        The distinct minima that the starts found, the best first.
    names : list of str
        The free unknowns, in the order of `cov` and `corr`.

    Examples
    --------
    >>> import greyfit as gf
    >>> model = gf.Model.from_ode(lambda x, u, p: -p.k * x, params={"k": 1.0}, x0=[5.0])
    >>> result = gf.fit(model, gf.Data(y=[8.1, 3.9, 2.1, 0.9, 0.5], dt=1))
    >>> print(round(result.params["k"], 2), result.x0.round(1), result.warnings)
    0.71 [[8.1]] []
    """

    _outcome: _Deferred[FitOutcome] = _Deferred()
    model: _Deferred[Model] = _Deferred()
    history: _Deferred[list[Iteration]] = _Deferred()
    minima: _Deferred[list[Minimum]] = _Deferred()
    message: _Deferred[str] = _Deferred()
    horizon: _Deferred[int] = _Deferred()
    names: _Deferred[list[str]] = _Deferred()
    process_noise: _Deferred[dict[str, Any] | None] = _Deferred()
    residual: _Deferred[LearnedTerm | None] = _Deferred()

    def __init__(self, outcome: FitOutcome | SettledFit, given_model: Model | None) -> None:
        """Results come from `fit`, `fit_each` and `load`."""
        if isinstance(outcome, SettledFit):
            self.params, self.x0, self.cost = outcome.estimates()
            self.success, self._pending = True, (outcome, given_model)
            return
        unknowns, summary = outcome.unknowns, outcome.summary
        self.params, self.x0 = unknowns.by_name(unknowns.params.value), unknowns.x0.value.copy()
        self.cost, self.success = summary.cost, summary.success
        self._take(outcome, given_model)

    def _take(self, outcome: FitOutcome, given_model: Model | None) -> None:
        """What the user has assigned meanwhile stays."""
        found = {
            # The two lists are kept once, as attributes, so that clearing one frees it.
            "_outcome": replace(outcome, history=[], minima=[]),
            "history": outcome.history,
            "minima": outcome.minima,
            "model": as_model(outcome.model, given_model),
            "message": outcome.summary.message,
            "horizon": outcome.summary.horizon,
            "names": list(outcome.unknowns.names),
            "process_noise": outcome.process_noise(),
            "residual": None if outcome.model.learned is None else LearnedTerm(outcome.model),
        }
        vars(self).update(found | vars(self))

    def _conclude(self) -> None:
        if (pending := vars(self).get("_pending")) is not None:
            self._take(pending[0].outcome(), pending[1])
            vars(self).pop("_pending", None)

    def __getstate__(self) -> dict[str, Any]:
        self._conclude()
        return vars(self)

    def _current(self) -> FitOutcome:
        """Users may assign to these, for instance to shorten the history before saving."""
        model = spec_of(self.model)
        return replace(self._outcome, model=model, history=self.history, minima=self.minima)

    @property
    def cov(self) -> Array:
        """The covariance of the unknowns in `names`. The variance is infinite for one that the data
        do not determine, and NaN for one at a bound."""
        return self._outcome.uncertainty().covariance.matrix()

    @property
    def corr(self) -> Array:
        """The correlations of the unknowns in `names`."""
        cov = self.cov
        with np.errstate(all="ignore"):
            return np.asarray(cov / np.outer(*[np.sqrt(cov.diagonal())] * 2))

    @property
    def stderr(self) -> dict[str, Any]:
        """Each parameter's standard error by name: zero if it is fixed, and else as in `cov`."""
        return self._outcome.unknowns.by_name(self._outcome.standard_errors())

    @property
    def noise(self) -> Array:
        """The estimated standard deviation of each output's errors. With process noise, it is that
        of the measurement alone."""
        return self._outcome.noise().copy()

    @property
    def log_likelihood(self) -> float | None:
        """That of the data under Gaussian noise, without the penalties. It is None for a loss other
        than the squared one, for a fit on segments and for an infinite cost."""
        found = self._outcome.likelihood()
        return found and found.logarithm

    @property
    def aic(self) -> float | None:
        """Akaike's criterion, 2 k - 2 `log_likelihood`, for k estimated values with the initial
        states and the noise among them. Of two models of the same data, the lower is better."""
        found = self._outcome.likelihood()
        return found and found.criterion(2.0)

    @property
    def bic(self) -> float | None:
        """The Bayesian criterion, which is `aic` with k log n for 2 k, for n measured values."""
        found = self._outcome.likelihood()
        return found and found.criterion(math.log(max(self._outcome.summary.n_measured, 1)))

    def to_frame(self, level: float = 0.95) -> pandas.DataFrame:
        """The estimates as a table.

        Parameters
        ----------
        level : float
            That of the confidence intervals.

        Returns
        -------
        pandas.DataFrame
            With a row for each parameter, noise level and initial state. It has the estimate, the
            standard error, the interval and the start, and says whether the value was fixed.

        Examples
        --------
        >>> import greyfit as gf
        >>> model = gf.Model.from_ode(lambda x, u, p: -p.k * x, params={"k": 1.0}, x0=[5.0])
        >>> result = gf.fit(model, gf.Data(y=[8.1, 3.9, 2.1, 0.9, 0.5], dt=1))
        >>> list(result.to_frame())
        ['estimate', 'stderr', 'lower', 'upper', 'start', 'fixed']
        """
        frame_type, outcome = require("pandas", "to_frame").DataFrame, self._outcome
        found, (lower, upper) = outcome.unknowns.everything, outcome.interval_ends(level)
        columns = {"estimate": found.value, "stderr": outcome.standard_errors()}
        columns |= {"lower": lower, "upper": upper, "start": np.array(outcome.summary.start)}
        return frame_type(columns | {"fixed": found.fixed}, index=outcome.unknowns.all_names)

    @property
    def warnings(self) -> list[str]:
        """Reasons to distrust the estimates or their standard errors. A poor fit comes first."""
        return self._outcome.warnings()

    def robust(self) -> Result:
        """The same estimates, with errors that allow for autocorrelated residuals.

        Returns
        -------
        Result
            Its standard errors, intervals and bands are the robust ones.

        Examples
        --------
        >>> import numpy as np
        >>> import greyfit as gf
        >>> model = gf.Model.from_ode(lambda x, u, p: -p.k * x, params={"k": 1.0}, x0=[5.0])
        >>> t = np.linspace(0, 3, 200)
        >>> result = gf.fit(model, gf.Data(y=8 * np.exp(-t) + 0.1 * np.sin(9 * t), t=t))
        >>> print(result.robust().stderr["k"] > result.stderr["k"])
        True
        """
        solution = self._outcome.solution_for("robust()")
        uncertainty = assess(solution.problem, solution.point, solution.quality, robust=True)
        result = copy.copy(self)
        result._outcome = replace(self._outcome, given_uncertainty=uncertainty)
        return result

    def intervals(self, level: float = 0.95) -> dict[str, tuple[Any, Any]]:
        """Each parameter's confidence interval, from its standard error.

        It is symmetric, in the logarithm for a log parameter, but is kept within the bounds.

        Parameters
        ----------
        level : float
            The probability that it covers the truth.

        Returns
        -------
        dict
            From names to (lower, upper).

        Examples
        --------
        >>> import greyfit as gf
        >>> model = gf.Model.from_ode(lambda x, u, p: -p.k * x, params={"k": 1.0}, x0=[5.0])
        >>> result = gf.fit(model, gf.Data(y=[8.1, 3.9, 2.1, 0.9, 0.5], dt=1))
        >>> print("%.2f to %.2f" % result.intervals(0.95)["k"])
        0.65 to 0.76
        """
        return self._outcome.intervals(level)

    def profile(self, name: str, level: float = 0.95) -> Profile:
        """The profile likelihood of one unknown.

        The others are fitted again at each of its values, so its interval also holds where the cost
        is far from a parabola.

        Parameters
        ----------
        name : str
            One of `names`.
        level : float
            That of the confidence interval.

        Returns
        -------
        Profile

        Examples
        --------
        >>> import greyfit as gf
        >>> model = gf.Model.from_ode(lambda x, u, p: -p.k * x, params={"k": 1.0}, x0=[5.0])
        >>> result = gf.fit(model, gf.Data(y=[8.1, 3.9, 2.1, 0.9, 0.5], dt=1))
        >>> print("%.2f to %.2f" % result.profile("k").interval)
        0.65 to 0.76
        """
        solution = self._outcome.solution_for("a profile")
        if name not in self.names:
            raise InputError(unknown_name(name, "free unknown", self.names))
        if not math.isfinite(self.cost):
            raise InputError("a fit with an infinite cost has no profile")
        covariance, index = self._outcome.uncertainty().covariance, self.names.index(name)
        curve = profile_likelihood(solution.problem, solution.point, covariance, index, level)
        return Profile(name, curve.values, curve.costs, curve.threshold, curve.interval)

    def bootstrap(
        self,
        samples: int = 200,
        *,
        seed: int = 0,
        executor: ExecutorLike | None = None,
        progress: bool | None = None,
    ) -> dict[str, Array]:
        """Fit again to the fitted outputs plus resampled residuals, many times.

        Autocorrelated residuals are resampled in blocks. Under a loss of (predicted, measured), the
        rows get random weights instead.

        Parameters
        ----------
        samples : int
            How many fits.
        seed : int
            That of the resampling.
        executor : Executor or Dask Client, optional
            Where the work runs. By default that is on this process's threads.
        progress : bool, optional
            Whether to show a bar. By default, long work shows one in a terminal or in Jupyter.

        Returns
        -------
        dict
            From each parameter's name to its estimates. A fit that fails gives NaN.

        Examples
        --------
        >>> import greyfit as gf
        >>> model = gf.Model.from_ode(lambda x, u, p: -p.k * x, params={"k": 1.0}, x0=[5.0])
        >>> result = gf.fit(model, gf.Data(y=[8.1, 3.9, 2.1, 0.9, 0.5], dt=1))
        >>> result.bootstrap(50)["k"].shape
        (50,)
        """
        solution = self._outcome.solution_for("a bootstrap")
        count, seed = as_count(samples, "samples", 1, 10**7), as_count(seed, "seed", 0)
        check_executor(executor)
        return bootstrap(
            solution.problem, solution.point, count, seed, executor, Progress(progress)
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything but the data to a file, whole or not at all. `load` reads it back.

        Parameters
        ----------
        path : str or Path
            A file that is there already keeps its permissions, and a symbolic link is followed.

        Examples
        --------
        >>> import greyfit as gf
        >>> model = gf.Model.from_ode(lambda x, u, p: -p.k * x, params={"k": 1.0}, x0=[5.0])
        >>> result = gf.fit(model, gf.Data(y=[8.1, 3.9, 2.1, 0.9, 0.5], dt=1))
        >>> result.save("decay.greyfit")
        >>> gf.load("decay.greyfit").params == result.params
        True
        """
        write_result(self._current(), as_path(path))

    @overload
    def simulate(self, data: Data, warmup: int = 0) -> Trajectory: ...
    @overload
    def simulate(self, data: Sequence[Data], warmup: int = 0) -> list[Trajectory]: ...
    def simulate(
        self, data: Data | Sequence[Data], warmup: int = 0
    ) -> Trajectory | list[Trajectory]:
        """Run the fitted model on a record.

        A record of the fit has its fitted initial state, and its fitted values of the parameters
        that are per record. Another starts from its own `x0`, or else from the first record's. It
        has the values in its own `params`, or else the mean of the fitted ones.

        Parameters
        ----------
        data : Data or list of Data
            It needs no outputs, unless the run is to be scored or warmed up.
        warmup : int
            So many first rows of outputs estimate the record's initial state and its own values
            instead. They are left out of `.rmse`.

        Returns
        -------
        Trajectory or list of Trajectory
            One for each record, with bands.

        Examples
        --------
        >>> import greyfit as gf
        >>> model = gf.Model.from_ode(lambda x, u, p: -p.k * x, params={"k": 1.0}, x0=[5.0])
        >>> result = gf.fit(model, gf.Data(y=[8.1, 3.9, 2.1, 0.9, 0.5], dt=1))
        >>> print(result.simulate(gf.Data(y=[20, 10, 5, 2.5], dt=1), warmup=2).rmse.round(1))
        [0.1]
        """
        runs = simulate_fitted(self._current(), as_records(data), as_count(warmup, "warmup", 0))
        return as_trajectory(runs[0]) if isinstance(data, Data) else list(map(as_trajectory, runs))

    @overload
    def filter(self, data: Data) -> Trajectory: ...
    @overload
    def filter(self, data: Sequence[Data]) -> list[Trajectory]: ...
    def filter(self, data: Data | Sequence[Data]) -> Trajectory | list[Trajectory]:
        """Estimate each row's state and outputs from the measurements up to and with that row.

        It needs a fit with process noise. A record starts as in `simulate`. But unless it is one of
        the fit's or its initial state is known, the filter allows for a start anywhere that the
        states have been.

        Parameters
        ----------
        data : Data or list of Data
            The records.

        Returns
        -------
        Trajectory or list of Trajectory
            One for each record. Its bands allow for the errors of the fit too.

        Examples
        --------
        >>> import numpy as np
        >>> import greyfit as gf
        >>> pushes, noise = np.random.default_rng(0).normal(size=(2, 300))
        >>> data = gf.Data(y=pushes.cumsum() + 2 * noise)
        >>> walk = gf.Model(lambda x, u, p: x, params={}, x0=[0])
        >>> states = gf.fit(walk, data, process_noise="auto").filter(data).x
        >>> print(np.std(states[:, 0] - pushes.cumsum()) < 1.5)  # the sensor's error is 2
        True
        """
        return self._forecast(data, 0)

    @overload
    def predict(self, data: Data, steps: int = 1) -> Trajectory: ...
    @overload
    def predict(self, data: Sequence[Data], steps: int = 1) -> list[Trajectory]: ...
    def predict(self, data: Data | Sequence[Data], steps: int = 1) -> Trajectory | list[Trajectory]:
        """Predict each row from the measurements up to some rows before, and from all inputs.

        It needs a fit with process noise, and starts as `filter` does.

        Parameters
        ----------
        data : Data or list of Data
            To predict beyond the measurements, append rows with their inputs and NaN for outputs.
        steps : int
            How many rows ahead.

        Returns
        -------
        Trajectory or list of Trajectory
            One for each record, with bands.

        Examples
        --------
        >>> import numpy as np
        >>> import greyfit as gf
        >>> data = gf.Data(y=np.random.default_rng(0).normal(size=300).cumsum())
        >>> walk = gf.Model(lambda x, u, p: x, params={}, x0=[0])
        >>> result = gf.fit(walk, data, process_noise="auto")
        >>> print(result.predict(data, 1).rmse.round(), result.predict(data, 4).rmse.round())
        [1.] [2.]
        """
        return self._forecast(data, as_count(steps, "steps"))

    def _forecast(self, data: Data | Sequence[Data], steps: int) -> Trajectory | list[Trajectory]:
        outcome = self._current()
        runs = [as_trajectory(forecast(outcome, record, steps)) for record in as_records(data)]
        return runs[0] if isinstance(data, Data) else runs

    def plot(self, data: Data | int = 0, *, warmup: int = 0, ax: SeveralAxes | None = None) -> Any:
        """Draw a record and the fitted model's run on it, as `Trajectory.plot` does.

        With process noise and no warm-up, it shows the predictions one step ahead, above the
        innovations.

        Parameters
        ----------
        data : Data or int
            A record, or the number of one of the fit's. If the fit ended on segments, the latter
            shows those and a free run.
        warmup : int
            As for `simulate`.
        ax : Axes or list of Axes, optional
            As for `Trajectory.plot`.

        Returns
        -------
        Axes or ndarray of Axes
            As from `Trajectory.plot`.

        Examples
        --------
        >>> import greyfit as gf
        >>> model = gf.Model.from_ode(lambda x, u, p: -p.k * x, params={"k": 1.0}, x0=[5.0])
        >>> result = gf.fit(model, gf.Data(y=[8.1, 3.9, 2.1, 0.9, 0.5], dt=1))
        >>> result.plot()[0].figure.savefig("fit.png")
        """
        return plot_trajectory(self._shown(data, warmup), ax)

    def plot_residuals(
        self,
        data: Data | int = 0,
        *,
        warmup: int = 0,
        lags: int | None = None,
        ax: SeveralAxes | None = None,
    ) -> Any:
        """Draw how the residuals of `plot` correlate with their past and with each input.

        Parameters
        ----------
        data, warmup
            As for `plot`.
        lags, ax : optional
            As for `Trajectory.plot_residuals`.

        Returns
        -------
        ndarray of Axes
            With a row for each output.

        Examples
        --------
        >>> import greyfit as gf
        >>> model = gf.Model.from_ode(lambda x, u, p: -p.k * x, params={"k": 1.0}, x0=[5.0])
        >>> result = gf.fit(model, gf.Data(y=[8.1, 3.9, 2.1, 0.9, 0.5], dt=1))
        >>> axes = result.plot_residuals(lags=2)
        """
        return plot_residuals(self._shown(data, warmup), lags, ax)

    def _shown(self, data: Data | int, warmup: int) -> Simulation:
        outcome, warmup = self._current(), as_count(warmup, "warmup", 0)
        shows_filter = self.process_noise is not None and not warmup
        if isinstance(data, Data):
            return (self.predict(data) if shows_filter else self.simulate(data, warmup))._current()
        number = as_count(data, "the record's number", 0, len(self.x0) - 1)
        record = outcome.solution_for("a plot without data=").problem.records[number]
        run = forecast(outcome, record, 1) if shows_filter else as_fitted(outcome, number, warmup)
        return replace(run, title=f"record {number} of {len(self.x0):,}" * (len(self.x0) > 1))

    def plot_convergence(self, *, ax: Axes | None = None) -> Axes:
        """Draw the cost at each iteration, with a colour for each horizon.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default that is a new figure.

        Returns
        -------
        Axes

        Examples
        --------
        >>> import greyfit as gf
        >>> model = gf.Model.from_ode(lambda x, u, p: -p.k * x, params={"k": 1.0}, x0=[5.0])
        >>> result = gf.fit(model, gf.Data(y=[8.1, 3.9, 2.1, 0.9, 0.5], dt=1))
        >>> ax = result.plot_convergence()
        """
        return plot_convergence(self.history, self.process_noise is not None, ax)

    def _repr_html_(self) -> str:
        return as_html(self._current())

    def __repr__(self) -> str:
        return as_text(self._current())
