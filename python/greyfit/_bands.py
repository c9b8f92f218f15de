"""Prediction bands, by linearising a simulation in the estimates."""

from __future__ import annotations

import numpy as np

from greyfit._arrays import Array
from greyfit._data import Data
from greyfit._model import Model
from greyfit._param import replaced
from greyfit._problem import Problem
from greyfit._statistics import t_quantile
from greyfit._trust import Trust
from greyfit._unknowns import Unknowns


def half_widths(
    model: Model,
    data: Data,
    x0: Array,
    trust: Trust,
    x0_places: np.ndarray | None,
    warmup: int,
    level: float,
    noise: bool,
    record: int | None = None,
) -> Array:
    """`x0_places` says where in v the initial state is, if the record was part of the fit.
    Otherwise that state is taken as exact, unless a warm-up estimated it. `record` is its
    number in a fit with weights by row."""
    covariance, n_outputs = trust.covariance, len(trust.noise)
    start = replaced(model.x0, value=x0, min=None, max=None, fixed=False, log=False)
    blank = data._rows(0, len(data), y=np.zeros((len(data), n_outputs)), x0=start)
    problem = Problem(model, blank)
    n = Unknowns(model, [blank]).n_params
    by_params, by_x0 = np.split(problem._row_jacobian(problem.start, 0), [n], axis=2)
    places = np.arange(n)
    levels = trust.noise if record is None else trust.row_noise[record]
    variance = np.zeros((len(data), n_outputs)) + (levels**2 if noise else 0.0)
    with np.errstate(all="ignore"):
        if warmup:
            # The state is a least-squares estimate itself: it follows the parameters and the noise.
            present = np.isfinite(data.y[:warmup])
            weights = np.broadcast_to(1 / np.maximum(trust.noise, 1e-300), present.shape)[
                present, None
            ]
            weights = weights / weights.max()
            seen = weights * by_x0[:warmup][present]
            if not np.isfinite(seen).all():
                return np.full(variance.shape, np.nan)
            sizes = np.maximum(np.linalg.norm(seen, axis=0), 1e-300)
            gain = np.linalg.pinv(seen / sizes, 1e-8) / sizes[:, None]
            by_params = by_params - by_x0 @ (gain @ (weights * by_params[:warmup][present]))
            spread = gain @ gain.T * trust.noise[present.any(axis=0)].min() ** 2
            variance += np.sum(by_x0 @ spread * by_x0, axis=2)
        elif x0_places is not None:
            by_params = np.concatenate([by_params, by_x0[..., x0_places >= 0]], axis=2)
            places = np.append(places, x0_places[x0_places >= 0])
        variance += np.sum(
            by_params @ covariance.finite[np.ix_(places, places)] * by_params, axis=2
        )
        # What depends on a direction that the fit could not determine is not predicted at all.
        null = covariance.null[places]
        reach = (np.abs(by_params) @ np.abs(null)).max(axis=0)
        exposed = (np.abs(by_params @ null) > 1e-4 * reach).any(axis=2)
        return t_quantile(level, covariance.freedom) * np.where(exposed, np.inf, np.sqrt(variance))
