"""Fit a model to records."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from greyfit._arrays import as_choice, as_count, as_positive
from greyfit._data import Data
from greyfit._errors import InputError
from greyfit._model import Model
from greyfit._optimize.monitor import Iteration, Monitor, Optimizer
from greyfit._optimize.objective import MAX_GAUSS_NEWTON
from greyfit._problem import Problem
from greyfit._result import Result
from greyfit._search import Search
from greyfit.optimizers import (
    LBFGSB,
    Adam,
    FirstOrder,
    GradientDescent,
    LevenbergMarquardt,
    Nesterov,
)

_OPTIMIZERS: dict[str, Callable[[], Optimizer]] = {
    "lm": LevenbergMarquardt,
    "lbfgs": LBFGSB,
    "gd": GradientDescent,
    "nesterov": Nesterov,
    "adam": Adam,
}


def _choose_optimizer(optimizer: Any, problem: Problem) -> Optimizer:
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


def fit(
    model: Model,
    data: Data | Sequence[Data],
    *,
    loss: Any = None,
    weights: Any = None,
    penalties: Any = (),
    optimizer: Any = None,
    max_iter: int | None = None,
    max_time: float | None = None,
    callback: Callable[[Iteration], Any] | None = None,
    progress: bool | None = None,
) -> Result:
    """Estimate the model's free parameters and initial states from one record or a list of them.

    `loss`, `weights` and `penalties` define the cost, as for `Problem`. `max_iter` and `max_time`
    (seconds) limit the search. `callback` gets each entry of the history, and stops the fit by
    returning True.

    A fit that does not converge raises nothing: see `success` and `message` on the result.
    """
    problem = Problem.__new__(Problem)
    problem._define(model, data, loss, weights, penalties)
    chosen = _choose_optimizer(optimizer, problem)
    if problem._sparsity and not isinstance(chosen, LevenbergMarquardt):
        raise InputError("a sparsity penalty needs proximal steps, which only optimizer='lm' takes")
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of one iteration, got {callback!r}")
    monitor = Monitor(
        chosen._default_max_iter if max_iter is None else as_count(max_iter, "max_iter", 0),
        None if max_time is None else as_positive(max_time, "max_time", or_zero=True),
        callback,
    )
    search = Search(problem, chosen, monitor)
    search.run()
    return Result(search)
