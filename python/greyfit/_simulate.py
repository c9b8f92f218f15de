"""Simulate a model on a record."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from greyfit._arrays import Array, as_count
from greyfit._data import Data, as_records
from greyfit._errors import InputError
from greyfit._model import Model
from greyfit._param import Param, replaced
from greyfit._records import check_inputs, check_outputs, count_outputs, run
from greyfit._statistics import centred, whiteness
from greyfit._substeps import resolved
from greyfit._unknowns import Unknowns


@dataclass(eq=False, repr=False)
class Trajectory:
    """A simulation: the states `x` and the outputs `y`, with a row for each time in `t`."""

    x: Array
    y: Array
    _data: Data
    _warmup: int
    _model: Model
    # From a level, and whether to count the noise. Only a fit knows them.
    _half_widths: Callable[[float, bool], Array] | None = None

    @property
    def t(self) -> Array:
        return self._data.t

    def _errors(self) -> Array:
        """Prediction minus measurement after the warm-up; NaN where nothing was measured."""
        predicted = self.y[self._warmup :]
        if self._data.y.shape[1] == 0:
            return np.full(predicted.shape, np.nan)
        return np.where(np.isnan(predicted), np.inf, predicted) - self._data.y[self._warmup :]

    @property
    def rmse(self) -> Array:
        """The root-mean-square error of each output: infinite if the simulation diverged, and NaN
        if the output was not measured."""
        errors = self._errors()
        with np.errstate(all="ignore"):
            return np.asarray(
                np.sqrt(np.nansum(errors**2, axis=0) / np.sum(errors == errors, axis=0))
            )

    @property
    def fit_percent(self) -> Array:
        """100 (1 - ‖error‖ / ‖y - mean y‖) for each output: 100 is perfect, and 0 is the mean's."""
        measured = self._data.y[self._warmup :]
        if measured.shape[1] == 0:
            return self.rmse
        with np.errstate(all="ignore"):
            variation = np.sum(centred(measured) ** 2, axis=0) / np.isfinite(measured).sum(axis=0)
            return np.asarray(100 * (1 - self.rmse / np.sqrt(variation)))

    @property
    def whiteness(self) -> Array:
        """The Ljung-Box p-value of each output's errors. Below about 0.01 they are not white."""
        errors = self._errors()
        return np.where(np.isinf(errors).any(axis=0), np.nan, whiteness([errors]))

    def band(self, level: float = 0.95, *, noise: bool = True) -> tuple[Array, Array]:
        """(lower, upper), shaped like `y`, between which a new measurement falls with the
        probability `level`. Without `noise`, the band is for the true output instead."""
        if self._half_widths is None:
            raise InputError("a band needs the uncertainty of a fit: use result.simulate(data)")
        half = self._half_widths(level, noise)
        return self.y - half, self.y + half

    def __repr__(self) -> str:
        return f"<Trajectory: {len(self.x):,} rows, rmse {self.rmse}>"


def _warm_start(model: Model, data: Data, x0: Param, warmup: int, weights: Any) -> Param:
    """The whole initial state, estimated from the first rows with the parameters held."""
    from greyfit._fit import fit

    # Two rows more, unmeasured, give a cubic hold the samples that it has in the whole record.
    y = data.y[: warmup + 2].copy()
    y[warmup:] = np.nan
    if not np.isfinite(y).any():
        raise InputError(f"warmup={warmup} needs measured outputs in the first {warmup} rows")
    guess = x0.value.copy()
    if not model._untraced:
        for state, output in model._equations(data.u.shape[1]).measured_states().items():
            if np.isfinite(y[0, output]) and (y[0, output] > 0 or not x0.log[state]):
                guess[state] = np.clip(y[0, output], x0.min[state], x0.max[state])
    held = model._changed(
        params={name: replaced(p, fixed=True) for name, p in model._params.items()}
    )
    head = data._rows(0, len(y), y=y, x0=replaced(x0, value=guess, fixed=False))
    return replaced(x0, value=fit(held, head, weights=weights, horizon=None, progress=False).x0[0])


def simulate(
    model: Model,
    data: Any,
    warmup: Any,
    known_x0: Callable[[Data], Param | None] = lambda _: None,
    weights: Any = None,
) -> list[Trajectory]:
    """`known_x0` gives the fitted initial state of a record, and `weights` serve the warm-up."""
    warmup = as_count(warmup, "warmup", 0)
    trajectories = []
    for record in as_records(data):
        check_inputs(model, [record])
        if warmup >= len(record):
            raise InputError(f"warmup={warmup} leaves nothing of a record of {len(record)} rows")
        unknowns = Unknowns(model, [record])
        if record.y.shape[1]:
            check_outputs([record], count_outputs(model, record, unknowns))
        x0 = known_x0(record) or unknowns.x0[0]
        if warmup:
            x0 = _warm_start(model, record, x0, warmup, weights)
        started = record._rows(0, len(record), x0=x0)
        trajectories.append(
            Trajectory(*run(resolved(model, [started]), started), record, warmup, model)
        )
    return trajectories
