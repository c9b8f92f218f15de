"""Fit a model to records."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Literal

from greyfit._arrays import as_choice, as_count, as_positive
from greyfit._data import Data
from greyfit._distribute import check_executor
from greyfit._errors import InputError
from greyfit._model import Model
from greyfit._optimize.monitor import Iteration, Monitor, Optimizer
from greyfit._optimize.objective import MAX_GAUSS_NEWTON
from greyfit._problem import Problem
from greyfit._progress import Progress
from greyfit._result import Result
from greyfit._search import Plan, Search
from greyfit.optimizers import (
    LBFGSB,
    Adam,
    FirstOrder,
    GradientDescent,
    LevenbergMarquardt,
    Nesterov,
)

MAX_STARTS = 1_000_000

_OPTIMIZERS: dict[str, Callable[[], Optimizer]] = {
    "lm": LevenbergMarquardt,
    "lbfgs": LBFGSB,
    "gd": GradientDescent,
    "nesterov": Nesterov,
    "adam": Adam,
}


def choose_optimizer(optimizer: Any, problem: Problem) -> Optimizer:
    if optimizer is None:
        small = problem._unknowns.n_params <= MAX_GAUSS_NEWTON
        least_squares = small and problem._cost.loss.squared
        optimizer = "lm" if least_squares or problem._sparsity else "lbfgs"
    if isinstance(optimizer, str):
        return _OPTIMIZERS[as_choice(optimizer.lower(), "optimizer", _OPTIMIZERS)]()
    if isinstance(optimizer, Optimizer):
        return optimizer
    if callable(optimizer) and not isinstance(optimizer, type):
        return FirstOrder(optimizer)
    raise InputError(
        "optimizer must be a name, an instance from greyfit.optimizers or a function "
        f"update(v, gradient), got {optimizer!r}"
    )


def _read_horizon(horizon: Any) -> int | str | None:
    if horizon is None or (isinstance(horizon, str) and horizon in ("auto", "full")):
        return "auto" if horizon == "auto" else None
    return as_count(horizon, "horizon, unless 'auto' or 'full',")


def set_up(
    model: Model,
    data: Any,
    *,
    loss: Any = None,
    weights: Any = None,
    penalties: Any = (),
    optimizer: Any = None,
    horizon: Any = "auto",
    starts: Any = 1,
    seed: Any = 0,
    max_iter: Any = None,
    max_time: Any = None,
) -> tuple[Problem, Plan, Monitor]:
    """Check a fit's options. The problem is defined, but not compiled."""
    auto_weights = isinstance(weights, str) and weights == "auto"
    problem = Problem.__new__(Problem)
    problem._define(model, data, loss, None if auto_weights else weights, penalties)
    chosen = choose_optimizer(optimizer, problem)
    if problem._sparsity and not isinstance(chosen, LevenbergMarquardt):
        raise InputError("a sparsity penalty needs proximal steps, which only optimizer='lm' takes")
    count = as_count(1 if starts is None else starts, "starts", 1, MAX_STARTS)
    plan = Plan(
        chosen,
        _read_horizon(horizon),
        auto_weights,
        count,
        as_count(0 if seed is None else seed, "seed", 0),
    )
    monitor = Monitor(
        chosen._default_max_iter if max_iter is None else as_count(max_iter, "max_iter", 0),
        None if max_time is None else as_positive(max_time, "max_time", or_zero=True),
        None,
    )
    return problem, plan, monitor


def fit(
    model: Model,
    data: Data | Sequence[Data],
    *,
    loss: Any = None,
    weights: Any = None,
    penalties: Any = (),
    optimizer: Any = None,
    horizon: int | Literal["auto", "full"] | None = "auto",
    starts: int = 1,
    seed: int = 0,
    max_iter: int | None = None,
    max_time: float | None = None,
    callback: Callable[[Iteration], Any] | None = None,
    progress: bool | None = None,
    executor: Any = None,
) -> Result:
    """Estimate the model's free parameters and initial states from one record or a list of them.

    `loss`, `weights` and `penalties` define the cost, as for `Problem`; weights="auto" also
    estimates each output's noise and weighs by it. `horizon` is the number of steps simulated from
    each estimated state: "full" or None is the whole record, and "auto" starts short where the
    problem needs it and then lengthens. `starts` searches run from points drawn with `seed`, in
    parallel or on an `executor`. `max_iter` limits each search and `max_time` (seconds) all of
    them. `callback` gets each entry of the history, and stops the fit by returning True.

    A fit that does not converge raises nothing: see `success` and `message` on the result. After
    Ctrl-C, the `KeyboardInterrupt` has the best result so far as its `.result`.
    """
    check_executor(executor)
    problem, plan, monitor = set_up(
        model,
        data,
        loss=loss,
        weights=weights,
        penalties=penalties,
        optimizer=optimizer,
        horizon=horizon,
        starts=starts,
        seed=seed,
        max_iter=max_iter,
        max_time=max_time,
    )
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of one iteration, got {callback!r}")
    plan, monitor.callback = replace(plan, executor=executor), callback
    monitor.progress = Progress(progress)
    search = Search(problem, plan, monitor)
    search.prepare()
    try:
        with monitor.progress.counting(None, "iterations") as monitor.advance:
            search.run()
    except KeyboardInterrupt as interrupt:
        search.interrupt()
        vars(interrupt)["result"] = Result._of(search)
        interrupt.add_note(
            "The best result so far is this exception's .result: at a prompt, sys.last_value.result"
        )
        raise
    return Result._of(search)
