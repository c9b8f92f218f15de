"""Put into words the combinations of unknowns that the data cannot determine."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from greyfit._assess.covariance import Covariance, covariance
from greyfit._assess.information import directions, information, kept_places, separated
from greyfit._base.arrays import Array
from greyfit._cost.problem import FitProblem
from greyfit._cost.scales import rounding_cost
from greyfit._solve.point import Point

MAX_NAMED = 6
# A smaller power belongs to a value that has run off, or that is added and not multiplied.
LEAST_EXPONENT = 0.02


def _power(name: str, exponent: float) -> str:
    return name if f"{exponent:.3g}" == "1" else f"{name}^{exponent:.3g}"


def _describe(problem: FitProblem, point: Point, direction: Array) -> str:
    at = np.flatnonzero(direction)
    names, v = [problem.unknowns.names[i] for i in at], point.v
    if len(at) == 1:
        return f"{names[0]} has no effect on the outputs here."
    listed = f"{', '.join(names[:-1])} and {names[-1]}"
    opening = f"{listed} cannot be told apart"
    if len(at) > 2 * MAX_NAMED:
        return (
            f"{', '.join(names[:MAX_NAMED])} and {len(at) - MAX_NAMED} more cannot be told apart."
        )

    def leaves_cost(moved: Array) -> bool:
        """A direction is only local. A long move along it shows whether it is a line or a
        scaling."""
        vector = problem.unknowns.vector
        if point.is_segmented() or not ((vector.min <= moved) & (moved <= vector.max)).all():
            return False
        return bool(
            abs(problem.value(moved) - point.cost)
            <= 1e-6 * problem.cost_size(point.cost) + rounding_cost(problem)
        )

    if (v[at] != 0).all():
        exponents = np.zeros(len(v))
        exponents[at] = direction[at] / v[at]
        exponents /= exponents[np.argmax(np.abs(exponents))]
        is_scaling = np.abs(exponents[at]).min() >= LEAST_EXPONENT
        if is_scaling and any(leaves_cost(v * factor**exponents) for factor in (1.1, 0.9)):
            if len(at) == 2:
                ratio = -exponents[at[0]] / exponents[at[1]]
                combination = f"{names[0]}{'*' if ratio > 0 else '/'}{_power(names[1], abs(ratio))}"
                return f"{opening}: the data determine only {combination}."
            moves = ", ".join(
                f"{name} by {_power('s', exponents[i])}" for name, i in zip(names, at, strict=True)
            )
            return f"{opening}: multiplying {moves} changes nothing, for any s."
    direction = direction / direction[at[0]]
    distance = 0.1 * (np.abs(v[at] / direction[at]).max() or 1.0)
    if len(at) == 2 and any(leaves_cost(v + side * distance * direction) for side in (1, -1)):
        slope = -1 / direction[at[1]]
        factor = "" if f"{abs(slope):.4g}" == "1" else f"{abs(slope):.4g}*"
        return (
            f"{opening}: the data determine only {names[0]} {'+' if slope > 0 else '-'} "
            f"{factor}{names[1]}."
        )
    shares = " : ".join(f"{direction[i]:.3g}" for i in at)
    return f"{opening}: moving them in the ratio {shares} does not change the fit."


def _is_determined_at_the_start(problem: FitProblem, point: Point) -> bool:
    """Then no symmetry of the model is to blame."""
    kept = kept_places(problem, ~point.pinned)
    matrix, diagonal, _ = information(problem, replace(point, v=problem.start), kept, ~point.pinned)
    return matrix.is_finite() and not directions(matrix, diagonal, kept).undetermined.any()


def _confounded(names: list[str]) -> str:
    listed = ", ".join(names[:MAX_NAMED]) + f" and {len(names) - MAX_NAMED} more" * (
        len(names) > MAX_NAMED
    )
    return (
        f"The black-box term can do the work of {listed}, so the data do not determine "
        f"{'them' if len(names) > 1 else 'it'}. Add penalties=[gf.penalties.Ridge()], or fix the "
        "values that you know."
    )


def undetermined_combinations(problem: FitProblem, point: Point, found: Covariance) -> list[str]:
    """A sentence for each. That weights cannot be told apart is no news, so they are held, and one
    sentence names the parameters that only they leave open."""
    n_params, is_weight = problem.unknowns.n_params, np.zeros(len(point.v), dtype=bool)
    is_weight[:n_params] = np.isfinite(problem.typical_sizes())
    if problem.model.matrix_sizes or not (found.undetermined & ~is_weight).any():
        return []
    if not is_weight.any():
        return _combinations(problem, point, found)
    held = replace(point, pinned=point.pinned | is_weight)
    physical = covariance(problem, held, robust=False)[0]
    sentences = _combinations(problem, held, physical) if physical.undetermined.any() else []
    by_weights = found.undetermined & ~is_weight & ~physical.undetermined
    names = list(itertools.compress(problem.unknowns.names[:n_params], by_weights))
    return [*sentences, _confounded(names)] if names else sentences


def _combinations(problem: FitProblem, point: Point, found: Covariance) -> list[str]:
    # Of the records' own directions, a few will do for the sentences.
    basis, records = found.null, np.flatnonzero(found.null.local.any(axis=(1, 2)))
    everything, count = np.arange(len(point.v)), basis.columns.shape[1]
    local = [basis.of_record(record, everything)[:, count:] for record in records[:MAX_NAMED]]
    null = np.hstack([basis.columns, *(part[:, part.any(axis=0)] for part in local)])
    null, left_out = null * found.undetermined[:, None], basis.local[records[MAX_NAMED:]]
    if not point.is_segmented() and _is_determined_at_the_start(problem, point):
        names = list(itertools.compress(problem.unknowns.names, found.undetermined))
        return [
            f"The fit has ended where the data do not determine {', '.join(names[:MAX_NAMED])}, "
            "though they do at the starting values. Either this is a false minimum, so try other "
            "starting values or bounds, or a simpler model fits as well."
        ]
    moves = separated(null, 1e-4)
    sentences = [_describe(problem, point, move) for move in moves[:MAX_NAMED]]
    if more := len(moves) - len(sentences) + int(left_out.any(axis=1).sum()):
        sentences.append(f"{more} more combinations are not determined.")
    if sentences:
        sentences[-1] += " Fix a value, or measure more."
    return sentences
