"""Prediction bands, by linearising a simulation in the estimates."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from greyfit._assess.uncertainty import Uncertainty
from greyfit._base.arrays import Array
from greyfit._base.statistics import t_quantile
from greyfit._cost.define import define_problem
from greyfit._model.param import replaced
from greyfit._model.record import Record
from greyfit._model.spec import ModelSpec


def half_widths(
    model: ModelSpec,
    data: Record,
    x0: Array,
    uncertainty: Uncertainty,
    x0_places: NDArray[np.intp] | None,
    warmup: int,
    level: float,
    noise: bool,
    record: int | None = None,
) -> Array:
    """`x0_places` says where in v the initial state is, if the record was part of the fit.
    Otherwise that state is taken as exact, unless a warm-up estimated it. `record` is its
    number in a fit with weights by row."""
    covariance, n_outputs = uncertainty.covariance, len(uncertainty.noise)
    start = replaced(model.x0, value=x0, min=None, max=None, fixed=False, log=False)
    blank = replace(data, y=np.zeros((len(data), n_outputs)), x0=start)
    problem = define_problem(model, [blank]).compile()
    n = problem.unknowns.n_params
    by_params, by_x0 = np.split(problem.engine.jacobian(problem.start, 0), [n], axis=2)
    places = np.arange(n)
    levels = uncertainty.noise if record is None else uncertainty.row_noise[record]
    variance = np.zeros((len(data), n_outputs)) + (levels**2 if noise else 0.0)
    with np.errstate(all="ignore"):
        if warmup:
            # The state is a least-squares estimate itself: it follows the parameters and the noise.
            present = np.isfinite(data.y[:warmup])
            weights = np.broadcast_to(1 / np.maximum(uncertainty.noise, 1e-300), present.shape)[
                present, None
            ]
            weights = weights / weights.max()
            seen = weights * by_x0[:warmup][present]
            if not np.isfinite(seen).all():
                return np.full(variance.shape, np.nan)
            sizes = np.maximum(np.linalg.norm(seen, axis=0), 1e-300)
            gain = np.linalg.pinv(seen / sizes, 1e-8) / sizes[:, None]
            by_params = by_params - by_x0 @ (gain @ (weights * by_params[:warmup][present]))
            spread = gain @ gain.T * uncertainty.noise[present.any(axis=0)].min() ** 2
            variance += np.sum(by_x0 @ spread * by_x0, axis=2)
        elif x0_places is not None:
            by_params = np.concatenate([by_params, by_x0[..., x0_places >= 0]], axis=2)
            places = np.append(places, x0_places[x0_places >= 0])
        variance += np.sum(
            by_params @ covariance.finite[np.ix_(places, places)] * by_params, axis=2
        )
        # What depends on a direction that the fit could not determine is not predicted at all.
        null = covariance.null[places]
        largest = (np.abs(by_params) @ np.abs(null)).max(axis=0)
        exposed = (np.abs(by_params @ null) > 1e-4 * largest).any(axis=2)
        quantile = t_quantile(level, covariance.degrees_of_freedom)
        return quantile * np.where(exposed, np.inf, np.sqrt(variance))
