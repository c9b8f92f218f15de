"""Hold the measurements against the project's speed targets.

A bound that does not name the geometric mean has to hold on every workload.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from statistics import geometric_mean

from benches import arrays, buffers, error_control, report, tabulate
from benches.array_models import JUDGED
from benches.cases import BATCH, STEPS
from benches.fits import race
from benches.hard import race as hard_race
from benches.overhead import SHORT, Overhead
from benches.peers import JAX, PEERS, SUBJECT
from benches.report import Column, Results
from benches.tabulate import number
from benches.trials import BATCH_ON_ALL_CORES, Measure, available_cores
from benches.workloads import FIRST_FIVE, FIRST_FOUR, WORKLOADS

# Speed-ups over the fastest peer: the geometric mean, and the least on any workload.
SINGLE_TARGET = (5.0, 1.5)
BATCH_TARGET = (10.0, 4.0)
# The most that a gradient may take, relative to a floor.
FLOOR_TARGET = 1.5
# 1.8× on two cores.
EFFICIENCY_TARGET = 0.9

PEER_SINGLE = Column("best peer", PEERS, [Measure.SINGLE])
PEER_BATCH = Column("best peer", PEERS, BATCH_ON_ALL_CORES)


@dataclass(frozen=True)
class Verdict:
    measure: str
    target: str
    measured: str
    # None where there is nothing to compare with.
    met: bool | None
    # Whether the run left out workloads or peers that the target covers, or changed T.
    partial: bool = False


def of_gradients(results: Results, steps: int) -> Iterator[Verdict]:
    def judge(
        measure: str,
        above: Column,
        below: Column,
        names: Sequence[str] = tuple(WORKLOADS),
        *,
        mean: float = 0.0,
        least: float = 0.0,
        most: float | None = None,
    ) -> Iterator[Verdict]:
        found = {k: r for k, r in report.ratios(results, above, below).items() if k in names}
        if not found:
            return
        average = geometric_mean(found.values())
        worst = (max if most else min)(found, key=found.__getitem__)
        met = found[worst] <= most if most else found[worst] >= least and average >= mean
        target = f"≤ {most:g}×" if most else f"≥ {least:g}×"
        yield Verdict(
            measure,
            f"mean ≥ {mean:g}×, each {target}" if mean else f"each {target}",
            f"mean {number(average)}×, worst {number(found[worst])}× ({worst})",
            met,
            steps != STEPS or not _covers(results, names, [*above.contenders, *below.contenders]),
        )

    for measure, above, below, (mean, least) in (
        ("single gradient", PEER_SINGLE, report.GRADIENT, SINGLE_TARGET),
        (f"batch of {BATCH}", PEER_BATCH, report.ALL_CORES, BATCH_TARGET),
    ):
        yield from judge(
            f"{measure}, speed over the best peer", above, below, mean=mean, least=least
        )
    for measure, above, below, names in (
        ("single gradient ÷ own simulation", report.GRADIENT, report.SIMULATION, FIRST_FIVE),
        ("single gradient ÷ C simulation", report.GRADIENT, report.C_SIMULATION, FIRST_FIVE),
        ("batch on one core ÷ C", report.ONE_CORE, report.C_BATCH, FIRST_FOUR),
    ):
        yield from judge(f"{measure}, first {len(names)}", above, below, names, most=FLOOR_TARGET)
    if (cores := available_cores()) > 1:
        measure = f"batch, speed of {cores} cores over one"
        yield from judge(
            measure, report.ONE_CORE, report.ALL_CORES, least=EFFICIENCY_TARGET * cores
        )

    first = Column(SUBJECT, [SUBJECT], [Measure.FIRST_GRADIENT])
    jax = Column("JAX", JAX, [Measure.FIRST_GRADIENT])
    yield from judge("first gradient, sooner than JAX, first 5", jax, first, FIRST_FIVE, least=20)
    waits = {name: trial.seconds for name, row in results.items() if (trial := first.pick(row))}
    slowest = max(waits, key=waits.__getitem__)
    yield Verdict(
        "first gradient, time",
        "each < 1 s",
        f"worst {number(waits[slowest])} s ({slowest})",
        waits[slowest] < 1,
        steps != STEPS or not _covers(results, WORKLOADS, [SUBJECT]),
    )


def _covers(results: Results, workloads: Iterable[str], contenders: Sequence[str]) -> bool:
    return all(name in results.get(workload, {}) for workload in workloads for name in contenders)


def of_arrays(results: Results, growth: arrays.Growth) -> Iterator[Verdict]:
    judged = {name: results[name] for name in JUDGED}
    for measure, above, below, mean, least in (
        ("array gradient, speed over the best JAX", arrays.JAX_SINGLE, report.GRADIENT, 4, 2),
        ("first array gradient, sooner than JAX", arrays.JAX_FIRST, arrays.OWN_FIRST, 3, 3),
    ):
        if found := report.ratios(judged, above, below):
            average, worst = geometric_mean(found.values()), min(found, key=found.__getitem__)
            yield Verdict(
                measure,
                f"mean ≥ {mean}×, each ≥ {least}×",
                f"mean {number(average)}×, worst {number(found[worst])}× ({worst})",
                average >= mean and found[worst] >= least,
                not _covers(judged, JUDGED, JAX),
            )
    fields = {"time to get ready": "seconds", "added memory": "added", "process's memory": "peak"}
    for measure, field in fields.items():
        rises = {k: getattr(b, field) / getattr(a, field) for k, (a, b) in growth.items()}
        worst = max(rises, key=rises.__getitem__)
        measured = f"worst {number(rises[worst])}× ({worst})"
        yield Verdict(
            f"{measure} at ten times the elements", "each ≤ 3×", measured, rises[worst] <= 3
        )
    seconds = growth["dense"][1].seconds
    yield Verdict("a dense product of 1,500, ready", "< 1 s", f"{number(seconds)} s", seconds < 1)


def of_overhead(overhead: Overhead) -> Iterator[Verdict]:
    yield Verdict(
        f"overhead of a call at T = {SHORT}",
        f"≤ five `np.add` calls, {number(1e6 * overhead.five_numpy_calls)} µs",
        f"{number(1e6 * overhead.fixed)} µs (whole call {number(1e6 * overhead.short_call)} µs)",
        overhead.fixed <= overhead.five_numpy_calls,
    )


def of_buffers(rates: buffers.Rates) -> Iterator[Verdict]:
    for shape, rate in (("same shape", rates.same_shape), ("large square", rates.square)):
        share = rates.greyfit / rate
        measure = f"`sensitivity_gradient`, rate ÷ NumPy's product, {shape}"
        yield Verdict(measure, "≥ 70%", f"{share:.1%}", share >= 0.7)


def of_fits(fits: Mapping[str, race.Fit]) -> Iterator[Verdict]:
    rivals = (("the best peer", race.fastest_peer(fits), 5), ("`solve_ivp`", race.ESTIMATE, 100))
    for subject in race.SUBJECTS:
        for label, rival, factor in rivals:
            measure = f"Silverbox fit, {subject}, speed over {label}"
            if not race.reached(fits[subject]):
                measured, met = "missed the RMSE", False
            elif rival is None or rival not in fits:
                measured, met = "nothing to compare with", None
            else:
                ratio = fits[rival].seconds / fits[subject].seconds
                note = "estimate" if rival == race.ESTIMATE else rival
                measured, met = f"{number(ratio)}× ({note})", ratio >= factor
            yield Verdict(measure, f"≥ {factor}×", measured, met)


def of_hard_fits(hard: hard_race.Race) -> Iterator[Verdict]:
    right = sum(math.isfinite(entries[SUBJECT].seconds) for entries in hard.values())
    yield Verdict("stiff fits that are right", "all", f"{right} of {len(hard)}", right == len(hard))
    if ratios := hard_race.speed_ups(hard, hard_race.CVODES):
        mean = hard_race.mean_speed_up(hard, hard_race.CVODES)
        worst = min(ratios, key=ratios.__getitem__)
        yield Verdict(
            "stiff fits, speed over CVODES",
            "mean ≥ 2×, each ≥ 0.5×",
            f"mean {number(mean)}×, worst {number(ratios[worst])}× ({worst})",
            mean >= 2 and ratios[worst] >= 0.5,
            len(ratios) < len(hard),
        )


def of_error_control(prices: error_control.Prices) -> Iterator[Verdict]:
    worst = max(prices.one_step, key=lambda pair: pair.ratio)
    yield Verdict(
        "error control ÷ RK4, where one step is enough",
        "each ≤ 1.4×",
        f"worst {number(worst.ratio)}× ({worst.name})",
        worst.ratio <= 1.4,
    )
    ratio = prices.friction.ratio
    yield Verdict(prices.friction.name, "≤ 3×", f"{number(ratio)}×", ratio <= 3)


def markdown(verdicts: Iterable[Verdict]) -> str:
    words = {True: "yes", False: "**no**", None: "unknown"}
    rows = [
        [v.measure, v.target, v.measured, words[v.met] + (" (partial run)" if v.partial else "")]
        for v in verdicts
    ]
    header = ["measure", "target", "measured", "met"]
    return tabulate.section("Targets (means are geometric)", header, rows)
