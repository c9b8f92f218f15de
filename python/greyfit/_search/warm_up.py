"""Estimate a record's initial state from its first rows. That is a small fit."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from greyfit._assess.uncertainty import root_mean_squares
from greyfit._base.arrays import Array, Indices
from greyfit._base.errors import InputError, warn
from greyfit._base.statistics import MEDIAN_SIZE
from greyfit._cost.define import define_problem
from greyfit._cost.problem import FitProblem
from greyfit._cost.scales import rounding_cost
from greyfit._engine.choice import run_records
from greyfit._engine.start import InitialStates
from greyfit._model.fitted import fitted_record
from greyfit._model.initial_state import Start
from greyfit._model.param import replaced
from greyfit._model.record import Record
from greyfit._model.sensors import sensor_readings
from greyfit._model.spec import ModelSpec
from greyfit._model.unknowns import Unknowns
from greyfit._search.allowance import GENEROUS, allowing
from greyfit._search.delay import fit_with_delays
from greyfit._search.horizon import BRIEF_ITERATIONS, fit_briefly
from greyfit._search.ranking import SAME_MINIMUM, is_lower, score
from greyfit._search.state import FitOptions
from greyfit._solve.method_choice import default_optimizer
from greyfit._solve.minimise import minimise
from greyfit._solve.monitor import Limits, Monitor
from greyfit._solve.point import Point

# So many hidden states are drawn, and a descent starts from the best few.
DRAWS, DESCENTS = 256, 4
# Among more, no draw would come near.
MAX_HIDDEN = 12
# A warm-up has missed if its errors are this many times the noise, and this share of the outputs'
# spread. Two states differ if what they predict does so by that share.
NOISE_MARGIN, CLEAR_SHARE = 3.0, 0.25
# Two states fit equally well if their costs are within so many variances of the noise.
EQUAL_FIT = 4.0


def _head_problem(
    model: ModelSpec, record: Record, warmup: int, weights: list[float] | None
) -> tuple[FitProblem, Array]:
    """Its unknowns are the whole initial state; or, if the model has parameters per record, those
    and the states that a fit would estimate, since a known start is what determines them. Also what
    the sensors read of each state."""
    unknowns = Unknowns.of(model, [record])
    v = unknowns.vector.value
    start = unknowns.at(v, InitialStates(model, [record], unknowns).at(v)[0]).start_of(0)
    if not any(param.per_record for param in model.params.values()):
        start = Start(replaced(start.values, fixed=False))
    x0 = start.values
    # Two rows more, unmeasured, give a cubic hold the samples that it has in the whole record.
    y = record.y[: warmup + 2].copy()
    y[warmup:] = np.nan
    if not np.isfinite(y).any():
        raise InputError(f"warmup={warmup} needs measured outputs in the first {warmup} rows")
    (read,) = sensor_readings(model, record.rows(0, 1))
    usable = ~np.isnan(read) & ~x0.fixed & ((read > 0) | ~x0.log)
    guess = np.where(usable, np.clip(read, x0.min, x0.max), x0.value)
    held = {
        name: param if param.per_record else replaced(param, fixed=True)
        for name, param in model.params.items()
    }
    head = replace(record.rows(0, len(y), replace(start, values=replaced(x0, value=guess))), y=y)
    return define_problem(replace(model, params=held), [head], weights=weights).compile(), read


def _other_minima(head: FitProblem, best: Point, hidden: Indices, states: Array) -> list[Point]:
    """From draws of the `hidden` states, about as large as they are in a run."""
    unknowns, rng = head.unknowns, np.random.default_rng(0)
    sizes = np.abs(np.where(np.isfinite(states), states, 0.0)).max(axis=0)[hidden]
    sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
    drawn, vector = np.tile(best.v, (DRAWS, 1)), unknowns.vector
    scatter = rng.normal(size=(DRAWS, len(hidden))) * 10 ** rng.uniform(-1, 0.5, (DRAWS, 1))
    drawn[:, unknowns.x0_places[0, hidden]] = sizes * scatter
    drawn = np.clip(np.where(vector.log, abs(drawn), drawn), vector.min, vector.max)
    with allowing(GENEROUS):
        starts = drawn[np.argsort(head.value(drawn))[:DESCENTS]]
        ends = [fit_briefly(head, Point.at(v), Monitor(Limits(BRIEF_ITERATIONS))) for v in starts]
    return [end for end in ends if math.isfinite(end.cost)]


def _spreads_and_noise(record: Record) -> tuple[Array, Array]:
    """Of each output. The noise is from second differences, so it is rather too large."""
    columns = [column[~np.isnan(column)] for column in record.y.T]
    found = [
        (y.std(), np.median(np.abs(np.diff(y, 2))) / (MEDIAN_SIZE * math.sqrt(6)))
        if len(y) > 2
        else (math.inf, 0.0)
        for y in columns
    ]
    spreads, noise = np.transpose(found)
    return spreads, noise


@dataclass(frozen=True, eq=False)
class _WarmUp:
    model: ModelSpec
    record: Record
    rows: int
    head: FitProblem

    def started_at(self, point: Point) -> Record:
        return fitted_record(self.record, self.head.unknowns_at(point.v), 0)

    def run_from(self, point: Point) -> tuple[Array, Array]:
        """The states and the outputs over the whole record."""
        return run_records(self.model, [self.started_at(point)])[0]

    def doubt(self, best: Point, others: list[Point]) -> str:
        head, (spreads, noise) = self.head, _spreads_and_noise(self.record)
        rounding, clear = rounding_cost(head), CLEAR_SHARE * spreads
        if best.cost > rounding:
            if not best.status.success:
                return f"The warm-up found no initial state. {best.status.message}"
            if (
                root_mean_squares(best.errors(head)) > np.maximum(NOISE_MARGIN * noise, clear)
            ).any():
                return (
                    "The warm-up found no initial state from which the model follows the first "
                    f"{self.rows} rows. Give the record an x0 that is nearer, or check the model."
                )
        limit = best.cost * (1 + EQUAL_FIT / max(head.count_measured(), 1)) + rounding
        for other in others:
            # Without a ridge between them, the two are one valley that the rows leave open.
            is_rival = other.cost <= limit and head.value((other.v + best.v) / 2) > 2 * limit
            if (
                is_rival
                and (
                    root_mean_squares([self.run_from(other)[1] - self.run_from(best)[1]]) > clear
                ).any()
            ):
                return (
                    f"Different initial states fit the first {self.rows} rows equally well, and "
                    "predict differently. Use a longer warm-up."
                )
        return ""


def warmed_up(model: ModelSpec, record: Record, warmup: int, weights: list[float] | None) -> Record:
    """With what is its own estimated from the first rows, and the shared parameters held."""
    head, read = _head_problem(model, record, warmup, weights)
    task, optimizer = (
        _WarmUp(model, record, warmup, head),
        default_optimizer(head),
    )
    monitor = Monitor(Limits(optimizer.default_max_iter, is_per_run=True))
    hidden, others = np.flatnonzero(np.isnan(read) & (head.unknowns.x0_places[0] >= 0)), []
    with np.errstate(all="ignore"):
        options = FitOptions(optimizer, may_draw=False)
        best = fit_with_delays(head, Point.at(head.start), options, monitor)
        if 0 < len(hidden) <= MAX_HIDDEN:
            others = [best, *_other_minima(head, best, hidden, task.run_from(best)[0])]
            lowest = min(others, key=partial(score, head))
            if is_lower(
                head, score(head, lowest) + rounding_cost(head), score(head, best), SAME_MINIMUM
            ):
                best = minimise(head, lowest, optimizer, monitor)
        # A run that diverges shows that by itself.
        if math.isfinite(best.cost) and (doubt := task.doubt(best, others)):
            warn(doubt)
    return task.started_at(best)
