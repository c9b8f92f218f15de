"""Simulate a model on a record."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from greyfit._arrays import Array, as_count, as_floats
from greyfit._data import Data, as_records
from greyfit._errors import InputError
from greyfit._model import Model
from greyfit._param import Param, replaced
from greyfit._records import check_inputs, check_outputs, count_outputs, run_batch
from greyfit._statistics import centred, whiteness
from greyfit._substeps import resolved
from greyfit._unknowns import Unknowns
from greyfit._varied import entries_of, freed, marked


@dataclass(eq=False, repr=False)
class Trajectory:
    """A simulation: the states `x` and the outputs `y`, with a row for each time in `t`.

    For a batch, they and the figures below have a leading axis for its members.
    """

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
        predicted = self.y[..., self._warmup :, :]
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
                np.sqrt(np.nansum(errors**2, axis=-2) / np.sum(errors == errors, axis=-2))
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
        with np.errstate(all="ignore"):
            found = [whiteness([member]) for member in errors.reshape(-1, *errors.shape[-2:])]
        return np.where(np.isinf(errors).any(axis=-2), np.nan, np.reshape(found, self.rmse.shape))

    def band(self, level: float = 0.95, *, noise: bool = True) -> tuple[Array, Array]:
        """(lower, upper), shaped like `y`, between which a new measurement falls with the
        probability `level`. Without `noise`, the band is for the true output instead."""
        if self._half_widths is None:
            raise InputError("a band needs the uncertainty of a fit: use result.simulate(data)")
        half = self._half_widths(level, noise)
        return self.y - half, self.y + half

    def plot(self, *, ax: Any = None) -> Any:
        """Measured against simulated outputs, with a band if there is one, above their residuals.

        `ax` is one axes per output, or two for the residuals too. Returns the axes.
        """
        from greyfit._plot.fits import plot_trajectory

        return plot_trajectory(self, ax)

    def __repr__(self) -> str:
        return f"<Trajectory: {len(self._data):,} rows, rmse {self.rmse}>"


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
    result = fit(held, head, weights=weights, progress=False)
    # A run that diverges shows that by itself.
    if not result.success and np.isfinite(result.cost):
        warnings.warn(f"The warm-up found no initial state. {result.message}", RuntimeWarning, 4)
    return replaced(x0, value=result.x0[0])


def _checked(model: Model, record: Data) -> Unknowns:
    check_inputs(model, [record])
    unknowns = Unknowns(model, [record])
    if record.y.shape[1]:
        check_outputs([record], count_outputs(model, record, unknowns))
    return unknowns


def simulate(
    model: Model,
    data: Any,
    warmup: Any,
    known_x0: Callable[[Data], Param | None] = lambda _: None,
    weights: Any = None,
) -> list[Trajectory]:
    """`known_x0` gives the fitted initial state of a record, and `weights` serve the warm-up."""
    warmup = as_count(warmup, "warmup", 0)
    records, started, models = [], [], []
    for record in as_records(data):
        unknowns = _checked(model, record)
        if warmup >= len(record):
            raise InputError(f"warmup={warmup} leaves nothing of a record of {len(record)} rows")
        x0 = known_x0(record) or unknowns.x0[0]
        if warmup:
            x0 = _warm_start(model, record, x0, warmup, weights)
        records.append(record)
        started.append(record._rows(0, len(record), x0=x0))
        models.append(resolved(model, started[-1:]))
    # Records that need the same compiled code run together.
    groups: dict[Any, list[int]] = {}
    for index, (chosen, record) in enumerate(zip(models, started, strict=True)):
        key = (chosen._scheme, record.u.shape[1], record._dt is None, record._times is None)
        groups.setdefault(key, []).append(index)
    found: dict[int, Trajectory] = {}
    for group in groups.values():
        runs = run_batch(models[group[0]], [started[index] for index in group])
        for index, (states, outputs) in zip(group, runs, strict=True):
            found[index] = Trajectory(states[0], outputs[0], records[index], warmup, model)
    return [found[index] for index in range(len(records))]


def _batch_columns(model: Model, unknowns: Unknowns, params: Any) -> dict[str, Array]:
    if not isinstance(params, Mapping) or not params:
        raise InputError(f"params must be a dict from names to lists of values, got {params!r}")
    names, tables = [], []
    for name, values in params.items():
        entries, table = (
            entries_of(model, unknowns, name),
            np.atleast_1d(as_floats(values, f"params[{name!r}]")),
        )
        if len(table) == 0 or table[0].size != len(entries) or not np.isfinite(table).all():
            raise InputError(
                f"params[{name!r}] must have {len(entries)} finite numbers for each member, got "
                f"shape {table.shape}"
            )
        names += entries
        tables += list(table.reshape(len(table), -1).T)
    marked(unknowns, names)
    if len({len(table) for table in tables} - {1}) > 1:
        raise InputError(
            "params must have equally many values for each name, got "
            f"{sorted({len(t) for t in tables})}"
        )
    return dict(zip(names, np.broadcast_arrays(*tables), strict=True))


def simulate_batch(model: Model, data: Any, params: Any) -> list[Trajectory]:
    trajectories = []
    for record in as_records(data):
        unknowns = _checked(model, record)
        columns = _batch_columns(model, unknowns, params)
        varied, (started,) = freed(model, [record], unknowns, marked(unknowns, list(columns)))
        unknowns = Unknowns(varied, [started])
        v = np.tile(unknowns.vector.value, (len(next(iter(columns.values()))), 1))
        for name, column in columns.items():
            v[:, unknowns.names.index(name)] = column
        # The substeps must suit the members at the ends of each range.
        ends = sorted(
            {int(pick(c)) for c in list(columns.values())[:8] for pick in (np.argmin, np.argmax)}
        )
        for member in v[ends] if model._auto_substeps else ():
            free = {n: Param(p.value, fixed=p.fixed) for n, p in varied._params.items()}
            at = varied._changed(params=free)._with_values(unknowns.all_params(member))
            chosen = resolved(
                at, [record._rows(0, len(record), x0=Param(unknowns.initial_state(member, 0)))]
            )
            varied = varied._changed(scheme=chosen._scheme)
        trajectories.append(Trajectory(*run_batch(varied, [started], v)[0], record, 0, model))
    return trajectories
