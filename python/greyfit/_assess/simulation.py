"""A simulation, and how well it matches the measurements."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from greyfit._base.arrays import Array
from greyfit._base.errors import InputError
from greyfit._base.statistics import centred, whiteness
from greyfit._model.record import Record
from greyfit._model.spec import ModelSpec


@dataclass(frozen=True, eq=False)
class Simulation:
    """What a `Trajectory` holds; see there. A batch has a leading axis for its members."""

    model: ModelSpec
    record: Record
    states: Array
    outputs: Array
    # The rows that went into the initial state, and so are not scored.
    warmup: int = 0
    # The record with the initial state and the parameters of its own that the run had.
    started: Record | None = None
    # Of a band, from a level and whether to count the noise. Only a fit knows them.
    half_widths: Callable[[float, bool], Array] | None = None
    # Of a filter: the band of the states, and the innovations in standard deviations.
    state_half_widths: Callable[[float], Array] | None = None
    innovations: Array | None = None
    # What a plot calls the outputs.
    kind: str = "simulated"
    title: str = ""
    # How far a filter has predicted. Its innovations are always those of one step.
    steps_ahead: int = 0
    # Whether it runs the estimates of a fit that did not succeed.
    has_failed: bool = False
    # If it restarts from a fitted state after so many steps: those, and the run that never does.
    horizon: int | None = None
    free_run: Simulation | None = None

    def errors(self) -> Array:
        """Prediction minus measurement after the warm-up; NaN where nothing was measured."""
        predicted = self.outputs[..., self.warmup :, :]
        if self.record.n_outputs == 0:
            return np.full(predicted.shape, np.nan)
        return np.where(np.isnan(predicted), np.inf, predicted) - self.record.y[self.warmup :]

    def rmse(self) -> Array:
        errors = self.errors()
        with np.errstate(all="ignore"):
            return np.asarray(
                np.sqrt(np.nansum(errors**2, axis=-2) / np.sum(errors == errors, axis=-2))
            )

    def fit_percent(self) -> Array:
        measured = self.record.y[self.warmup :]
        if measured.shape[1] == 0:
            return self.rmse()
        with np.errstate(all="ignore"):
            variation = np.sum(centred(measured) ** 2, axis=0) / np.isfinite(measured).sum(axis=0)
            return np.asarray(100 * (1 - self.rmse() / np.sqrt(variation)))

    def whiteness(self) -> Array:
        errors = self.errors()
        tested = errors if self.innovations is None else self.innovations
        with np.errstate(all="ignore"):
            found = [whiteness([member]) for member in tested.reshape(-1, *errors.shape[-2:])]
        diverged = np.isinf(errors).any(axis=-2)
        return np.where(diverged, np.nan, np.reshape(found, diverged.shape))

    def band(self, level: float, noise: bool) -> tuple[Array, Array]:
        if self.half_widths is None:
            raise InputError("a band needs the uncertainty of a fit: use result.simulate(data)")
        half = self.half_widths(level, noise)
        return self.outputs - half, self.outputs + half

    def state_band(self, level: float) -> tuple[Array, Array]:
        if self.state_half_widths is None:
            raise InputError("only result.filter and result.predict give a band for the states")
        half = self.state_half_widths(level)
        return self.states - half, self.states + half
