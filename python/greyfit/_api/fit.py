"""Fit a model to records."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, TypedDict, Unpack

from greyfit._api.data import Data, as_records
from greyfit._api.losses import LossLike, as_loss
from greyfit._api.model import Model, spec_of
from greyfit._api.optimizers import OptimizerLike, as_optimizer
from greyfit._api.penalties import Penalties, as_penalties
from greyfit._api.problem import ProcessNoise, Weights
from greyfit._api.result import Result
from greyfit._base.arrays import as_count, as_positive, is_auto
from greyfit._base.errors import InputError
from greyfit._base.executors import ExecutorLike, check_executor
from greyfit._cost.define import ProblemDefinition, define_problem
from greyfit._cost.penalties import PenaltySpec, PriorSpec, VectorPenalty
from greyfit._model.record import Record
from greyfit._optimize.levenberg_marquardt import MarquardtMethod
from greyfit._search.fit import run_fit
from greyfit._search.many import in_data_set, run_fits
from greyfit._search.outcome import FitOutcome
from greyfit._search.state import FitOptions, Horizon
from greyfit._solve.monitor import Iteration, Limits, Monitor

MAX_STARTS = 1_000_000


def fit(
    model: Model,
    data: Data | Sequence[Data],
    *,
    loss: LossLike | None = None,
    weights: Weights | Literal["auto"] | None = None,
    penalties: Penalties | None = (),
    process_noise: ProcessNoise | None = None,
    optimizer: OptimizerLike | None = None,
    horizon: int | Literal["auto", "full"] | None = "auto",
    starts: int = 1,
    seed: int = 0,
    max_iter: int | None = None,
    max_time: float | None = None,
    callback: Callable[[Iteration], object] | None = None,
    progress: bool | None = None,
    executor: ExecutorLike | None = None,
) -> Result:
    """Estimate a model's free parameters and initial states from measurements.

    A fit that does not converge raises nothing, so read `success` and `warnings` on the result.
    With a black-box term the physics is fitted first, and the result is never worse than that.

    Parameters
    ----------
    model : Model
        Its values are the starting point. It is not changed.
    data : Data or list of Data
        Several records share the parameters, and each has its own initial state.
    loss : str, loss from greyfit.losses or function, optional
        By default the cost is the sum of squared errors. See `Problem`.
    weights : array_like or "auto", optional
        They multiply the squared errors, as for `Problem`. "auto" estimates each output's noise and
        weighs by it, which suits outputs in different units.
    penalties : list, optional
        Terms from `greyfit.penalties`, or functions `f(x, u, p)` that are added at every row.
    process_noise : "auto", list or dict, optional
        The states that unmeasured disturbances act on, as for `Problem`. The fit then maximises the
        likelihood by an extended Kalman filter, and estimates all noise levels.
    optimizer : str, optimizer from greyfit.optimizers or function, optional
        "lm", "lbfgs", "gd", "nesterov", "adam", or your own `update(v, gradient)`. The default
        suits the loss and the number of parameters.
    horizon : "auto", "full", None or int
        The number of steps simulated from each estimated state. "full" or None is the whole record.
        "auto" starts so, and if the fit is poor or in doubt, goes on with a wider search.
    starts : int
        How many searches to run. All but the first start from drawn values.
    seed : int
        That of all random draws.
    max_iter : int, optional
        The most iterations of each search.
    max_time : float, optional
        The most seconds of the whole call. At either limit the result is the best point so far.
    callback : function, optional
        It gets each `Iteration`, and stops the fit by returning True.
    progress : bool, optional
        Whether to show a bar. By default, long work shows one in a terminal or in Jupyter.
    executor : Executor or Dask Client, optional
        Where the work runs. By default that is on this process's threads.

    Returns
    -------
    Result
        Print it for a report.

    Raises
    ------
    InputError
        If an argument cannot be used, or the model cannot be traced.
    KeyboardInterrupt
        After Ctrl-C. It has the best result so far as its `.result`.

    Examples
    --------
    >>> import greyfit as gf
    >>> model = gf.Model.from_ode(lambda x, u, p: -p.k * x, params={"k": 1.0}, x0=[5.0])
    >>> result = gf.fit(model, gf.Data(y=[8.1, 3.9, 2.1, 0.9, 0.5], dt=1))
    >>> print(result.success, round(result.params["k"], 2), round(result.stderr["k"], 3))
    True 0.71 0.017
    """
    check_executor(executor)
    definition, options, monitor = _read_arguments(
        model,
        as_records(data),
        progress=progress,
        loss=loss,
        weights=weights,
        penalties=as_penalties(penalties),
        process_noise=process_noise,
        optimizer=optimizer,
        horizon=horizon,
        starts=starts,
        seed=seed,
        max_iter=max_iter,
        max_time=max_time,
    )
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of one iteration, got {callback!r}")
    monitor.callback = callback

    def attach_result(interrupt: KeyboardInterrupt, best: FitOutcome) -> None:
        interrupt.result = Result(best, model)  # type: ignore[attr-defined]
        interrupt.add_note(
            "The best result so far is this exception's .result: at a prompt, sys.last_value.result"
        )

    return Result(
        run_fit(definition, replace(options, executor=executor), monitor, attach_result), model
    )


class FitArguments(TypedDict, total=False):
    loss: LossLike | None
    weights: Weights | Literal["auto"] | None
    penalties: Penalties | None
    process_noise: ProcessNoise | None
    optimizer: OptimizerLike | None
    horizon: int | Literal["auto", "full"] | None
    starts: int
    seed: int
    max_iter: int | None
    max_time: float | None


def fit_each(
    model: Model,
    datasets: Iterable[Data | Sequence[Data]],
    *,
    executor: ExecutorLike | None = None,
    progress: bool | None = None,
    **options: Unpack[FitArguments],
) -> list[Result]:
    """Fit one model to each of many data sets separately, much sooner than a loop of `fit` would.

    Parameters
    ----------
    model : Model
        A black-box term takes its scales from all the data sets.
    datasets : list
        A `Data`, or a list of them, for each fit.
    executor : Executor or Dask Client, optional
        Where the work runs. By default that is on this process's threads.
    progress : bool, optional
        Whether to show a bar. By default, long work shows one in a terminal or in Jupyter.
    **options
        Those of `fit`, without `callback`. `max_time` is for each fit.

    Returns
    -------
    list of Result
        In the order of `datasets`.

    Raises
    ------
    KeyboardInterrupt
        After Ctrl-C. It has `.results`, with None for the fits that had not finished.

    Examples
    --------
    >>> import greyfit as gf
    >>> model = gf.Model.from_ode(lambda x, u, p: -p.k * x, params={"k": 1.0}, x0=[5.0])
    >>> wells = [gf.Data(y=[8, 4, 2], dt=1), gf.Data(y=[9, 3, 1], dt=1)]
    >>> print(*(round(each.params["k"], 3) for each in gf.fit_each(model, wells)))
    0.693 1.099
    """
    if isinstance(datasets, Data) or not isinstance(datasets, Iterable):
        raise InputError("datasets must be a list with a Data, or a list of them, for each fit")
    sets = []
    for index, data in enumerate(datasets):
        try:
            sets.append(as_records(data))
        except InputError as error:
            raise in_data_set(index, error) from None
    if not sets:
        return []
    if "callback" in options:
        raise InputError("fit_each takes no callback")
    for name in sorted(options.keys() - FitArguments.__optional_keys__):
        raise TypeError(f"fit_each() got an unexpected keyword argument {name!r}")
    check_executor(executor)
    # Numbers for weights, and priors, may have an axis of records. So each data set reads them.
    weights = None if is_auto(options.get("weights")) else options.pop("weights", None)
    penalties = as_penalties(options.pop("penalties", None))
    pooled = [penalty for penalty in penalties if not isinstance(penalty, PriorSpec)]
    given: dict[str, Any] = {**options, "progress": progress, "penalties": pooled}
    read = partial(_read_arguments, model, **given)
    try:
        definition, settings, limits = read([record for records in sets for record in records])
    except InputError:
        if (own := _fault_of_one(sets, read)) is not None:
            raise own from None
        raise
    on_vector = [penalty for penalty in penalties if isinstance(penalty, VectorPenalty)]
    try:
        outcomes = run_fits(definition, sets, weights, on_vector, settings, limits, executor)
    except KeyboardInterrupt as interrupt:
        finished = getattr(interrupt, "results", [])
        finished[:] = [outcome and Result(outcome, model) for outcome in finished]
        raise
    return [Result(outcome, model) for outcome in outcomes]


def _fault_of_one(
    sets: list[list[Record]], read: Callable[[list[Record]], object]
) -> InputError | None:
    """One that the first and the last data set share lies with the model or the options."""

    def fault(records: list[Record]) -> InputError | None:
        try:
            read(records)
        except InputError as error:
            return error
        return None

    if (first := fault(sets[0])) is not None and str(first) == str(fault(sets[-1])):
        return None
    found = ((index, fault(records)) for index, records in enumerate(sets))
    return next((in_data_set(index, error) for index, error in found if error is not None), None)


def _as_horizon(horizon: object) -> Horizon:
    if is_auto(horizon):
        return "auto"
    if horizon is None or (isinstance(horizon, str) and horizon == "full"):
        return None
    return as_count(horizon, "horizon, unless 'auto' or 'full',")


def _read_arguments(
    model: Model,
    records: list[Record],
    /,
    *,
    progress: bool | None,
    penalties: Sequence[PenaltySpec],
    loss: LossLike | None = None,
    weights: object = None,
    process_noise: object = None,
    optimizer: object = None,
    horizon: object = "auto",
    starts: object = 1,
    seed: object = 0,
    max_iter: object = None,
    max_time: object = None,
) -> tuple[ProblemDefinition, FitOptions, Monitor]:
    # The clock runs while the model is traced.
    monitor = Monitor(Limits(0), progress=progress)
    given = None if is_auto(weights) else weights
    definition = define_problem(
        spec_of(model), records, as_loss(loss), given, penalties, process_noise
    ).for_fitting()
    method = MarquardtMethod() if optimizer is None else as_optimizer(optimizer)
    if definition.terms.sparsity and not isinstance(method, MarquardtMethod):
        raise InputError("a sparsity penalty needs proximal steps, which only optimizer='lm' takes")
    options = FitOptions(
        optimizer=method,
        picks_optimizer=optimizer is None,
        starts=as_count(1 if starts is None else starts, "starts", 1, MAX_STARTS),
        horizon=_as_horizon(horizon),
        auto_weights=is_auto(weights) and process_noise is None,
        seed=as_count(0 if seed is None else seed, "seed", 0),
    )
    if process_noise is not None and isinstance(options.horizon, int):
        raise InputError(
            "process_noise takes no number for the horizon, since the filter corrects the state at "
            "every row; leave horizon out"
        )
    monitor.limits = Limits(
        method.default_max_iter if max_iter is None else as_count(max_iter, "max_iter", 0),
        None if max_time is None else as_positive(max_time, "max_time", or_zero=True),
        is_per_run=max_iter is None,
    )
    return definition, options, monitor
