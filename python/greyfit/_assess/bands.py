"""Prediction bands, by linearising a simulation in the estimates."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from greyfit._assess.covariance import Covariance
from greyfit._assess.information import NULL_EIGENVALUE, separated
from greyfit._assess.simulation import Simulation
from greyfit._assess.uncertainty import Uncertainty
from greyfit._base.arrays import Array, Indices
from greyfit._base.statistics import t_quantile
from greyfit._cost.define import define_problem
from greyfit._model.unknowns import Unknowns


def _linearised(run: Simulation, n_outputs: int) -> tuple[Unknowns, Array]:
    """The run's unknowns, and the outputs' derivatives for them."""
    record = run.started or run.record
    blank = replace(record, y=np.zeros((len(record), n_outputs)))
    problem = define_problem(run.model, [blank]).compile()
    return problem.unknowns, problem.engine.jacobian(problem.start, 0)


def _after_warm_up(run: Simulation, noise: Array, shared: Array, own: Array) -> tuple[Array, Array]:
    """The record's own values are a least-squares estimate themselves: they follow the shared
    parameters and the noise. Returns the derivatives for the former, and the variance from the
    latter."""
    present = np.isfinite(run.record.y[: run.warmup])
    weights = np.broadcast_to(1 / np.maximum(noise, 1e-300), present.shape)[present, None]
    weights = weights / weights.max()
    seen = weights * own[: run.warmup][present]
    if not np.isfinite(seen).all():
        return shared, np.full(shared.shape[:2], np.nan)
    sizes = np.maximum(np.linalg.norm(seen, axis=0), 1e-300)
    gain = np.linalg.pinv(seen / sizes, 1e-8) / sizes[:, None]
    shared = shared - own @ (gain @ (weights * shared[: run.warmup][present]))
    return shared, _variance(own, gain @ gain.T * noise[present.any(axis=0)].min() ** 2)


def _between_records(fitted: Unknowns, entries: Indices) -> Array:
    """The covariance of a new record's own parameters about the mean of the fitted ones."""
    values, places = fitted.param_table(entries)
    counts = (places >= 0).sum(axis=0)
    means = np.sum(values, axis=0, where=places >= 0) / np.maximum(counts, 1)
    deviations = np.where(places >= 0, values - means, 0.0)
    deviations *= np.sqrt((1 + 1 / np.maximum(counts, 1)) / np.maximum(counts - 1, 1))
    return np.asarray(deviations.T @ deviations)


def _variance(jacobian: Array, covariance: Array) -> Array:
    return np.asarray(np.sum(jacobian @ covariance * jacobian, axis=2))


def _fitted_places(unknowns: Unknowns, fitted: Unknowns, number: int | None) -> Indices:
    """Where the fit has the directions of a run that starts as its record of that number."""
    places = fitted.all_places[fitted.sources(unknowns.varied, number or 0)]
    return np.append(places, fitted.x0_places[number or 0, list(unknowns.free_states)])


def _null_directions(covariance: Covariance, number: int | None, places: Indices) -> Array:
    """Those that the fit could not determine, as columns, at these places of its record."""
    if number is not None and covariance.null.local.size:
        return covariance.null.of_record(number, places)
    return np.asarray(covariance.null.columns[places])


def _carried_over(unknowns: Unknowns, fitted: Unknowns, number: int | None) -> Indices:
    """As `_fitted_places`, with -1 for what is its own in a record that the fit does not know."""
    places = _fitted_places(unknowns, fitted, number)
    if number is None:
        places[unknowns.n_shared :] = -1
    return places


def _as_move(unknowns: Unknowns, directions: Array) -> Array:
    move = np.zeros(unknowns.size)
    move[unknowns.places[0]] = directions
    return move


def principal_moves(
    unknowns: Unknowns, fitted: Unknowns, covariance: Covariance, number: int | None
) -> Iterator[Array]:
    """Changes of a run's vector by a standard error, along each axis of the estimates' covariance.
    The noise levels stay."""
    places = _carried_over(unknowns, fitted, number)
    places[unknowns.is_level[unknowns.places[0]]] = -1
    matrix = np.zeros((len(places), len(places)))
    if number is None:
        own = slice(unknowns.n_shared, len(unknowns.varied))
        matrix[own, own] = _between_records(fitted, unknowns.varied[own])
    matrix[np.ix_(places >= 0, places >= 0)] = covariance.finite.part(places[places >= 0])
    sizes = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
    variances, axes = np.linalg.eigh(np.nan_to_num(matrix / np.outer(sizes, sizes)))
    for variance, axis in zip(variances, axes.T, strict=True):
        if variance > NULL_EIGENVALUE:
            yield _as_move(unknowns, sizes * axis * variance**0.5)


def undetermined_moves(
    unknowns: Unknowns, fitted: Unknowns, covariance: Covariance, number: int | None
) -> Iterator[Array]:
    """Changes of a run's vector along what the fit could not determine, by its own size."""
    places, value = _carried_over(unknowns, fitted, number), unknowns.vector.value
    null = np.where(places[:, None] >= 0, _null_directions(covariance, number, places), 0.0)
    for direction in separated(null * covariance.undetermined[places, None]):
        move = _as_move(unknowns, direction)
        yield move / np.abs(move / np.where(value != 0, value, 1.0)).max()


def half_widths(
    run: Simulation,
    fitted: Unknowns,
    uncertainty: Uncertainty,
    number: int | None,
    level: float,
    noise: Array,
) -> Array:
    """`number` says which record of the fit the run starts as, if any. Otherwise its initial state
    is taken as exact, unless a warm-up estimated it. `noise` is the deviation to add."""
    covariance, variance = uncertainty.covariance, noise**2
    unknowns, jacobian = _linearised(run, len(uncertainty.noise))
    entries, n_shared = unknowns.varied, unknowns.n_shared
    places = _fitted_places(unknowns, fitted, number)
    with np.errstate(all="ignore"):
        shared, own = np.split(jacobian, [n_shared], axis=2)
        if run.warmup:
            jacobian, added = _after_warm_up(run, uncertainty.noise, shared, own)
            places, variance = places[:n_shared], variance + added
        elif number is None:
            spread = _between_records(fitted, entries[n_shared:])
            jacobian, places = shared, places[:n_shared]
            variance = variance + _variance(own[..., : len(spread)], spread)
        jacobian, places = jacobian[..., places >= 0], places[places >= 0]
        variance = variance + _variance(jacobian, covariance.finite.part(places))
        # What depends on a direction that the fit could not determine is not predicted at all.
        null = _null_directions(covariance, number, places)
        largest = (np.abs(jacobian) @ np.abs(null)).max(axis=0)
        exposed = (np.abs(jacobian @ null) > 1e-4 * largest).any(axis=2)
        quantile = t_quantile(level, covariance.degrees_of_freedom)
        return quantile * np.where(exposed, np.inf, np.sqrt(variance))
