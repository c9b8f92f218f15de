"""Run each contender on each problem, judge its estimates independently, and tabulate the times."""

import math
import sys
import tempfile
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from statistics import geometric_mean

import numpy as np

from benches import tabulate
from benches.hard.exchange import read_fit, write_task
from benches.hard.problems import PROBLEMS, measurements, solution
from benches.peers import SUBJECT, Contender, launch
from benches.trials import MIN_RUNS

CVODES = "CVODES"
PEERS = {
    CVODES: Contender("benches.hard.cvodes_fit", "casadi"),
    "pydiffsol": Contender("benches.hard.diffsol_fit", "pydiffsol"),
    "Diffrax": Contender("benches.hard.diffrax_fit", "diffrax"),
}
# All start with greyfit's default. A peer whose fit is wrong gets the second, and only that counts.
RTOLS = (1e-6, 1e-8)
# A fit is right if its χ² is within this of the best known. One standard error adds 1.
CHI_SQUARE_MARGIN = 0.25
# A fit is repeated against noise only while its runs have taken less than this.
REPEAT_SECONDS = 10


@dataclass(frozen=True)
class Entry:
    """`seconds` is infinite if the fit failed, was wrong or ran out of time."""

    seconds: float
    rtol: float
    version: str = ""
    chi_square: float = math.inf


# For each problem, each contender's entry.
Race = Mapping[str, Mapping[str, Entry]]


def measure(limit: float, with_peers: bool) -> Race:
    return {name: _race(name, limit, PEERS if with_peers else {}) for name in PROBLEMS}


def _race(name: str, limit: float, peers: Mapping[str, Contender]) -> dict[str, Entry]:
    problem = PROBLEMS[name]
    y, deviations = measurements(problem)

    def chi_square(k: tuple[float, ...]) -> float:
        return float(np.sum(((solution(problem, k) - y) / deviations) ** 2))

    def run(contender: Contender, rtol: float) -> Entry:
        with tempfile.TemporaryDirectory() as scratch:
            write_task(Path(scratch), name, y, deviations, rtol)
            deadline, fits = time.perf_counter() + REPEAT_SECONDS, []
            while len(fits) < MIN_RUNS and time.perf_counter() < deadline:
                try:
                    launch.run(contender, scratch, timeout=limit)
                except launch.LaunchError as error:
                    print(str(error).strip().splitlines()[-1], file=sys.stderr)
                    return Entry(math.inf, rtol)
                fits.append(read_fit(Path(scratch)))
        best = min(fits, key=lambda fit: fit.seconds)
        return Entry(best.seconds, rtol, best.version, chi_square(tuple(best.estimates)))

    print(f"hard: {name}", file=sys.stderr)
    contenders = {SUBJECT: Contender("benches.hard.greyfit_fit"), **peers}
    entries = {label: run(contender, RTOLS[0]) for label, contender in contenders.items()}
    bar = min(chi_square(problem.truth), *(entry.chi_square for entry in entries.values()))
    for label, peer in peers.items():
        if bar + CHI_SQUARE_MARGIN < entries[label].chi_square < math.inf:
            entries[label] = run(peer, RTOLS[1])
    bar = min(bar, *(entry.chi_square for entry in entries.values())) + CHI_SQUARE_MARGIN
    return {
        label: e if e.chi_square <= bar else Entry(math.inf, e.rtol, e.version, e.chi_square)
        for label, e in entries.items()
    }


def speed_ups(race: Race, peer: str) -> dict[str, float]:
    """Where the peer is right. A wrong fit of greyfit's counts as zero."""
    return {
        name: entries[peer].seconds / entries[SUBJECT].seconds
        for name, entries in race.items()
        if peer in entries and math.isfinite(entries[peer].seconds)
    }


def mean_speed_up(race: Race, peer: str) -> float:
    ratios = speed_ups(race, peer).values()
    return geometric_mean(ratios) if ratios and all(ratios) else 0.0


def _cell(entry: Entry) -> str:
    if math.isfinite(entry.seconds):
        tightened = f" (rtol {entry.rtol:g})" * (entry.rtol != RTOLS[0])
        return tabulate.number(entry.seconds) + tightened
    return "wrong" if math.isfinite(entry.chi_square) else "no result"


def markdown(race: Race) -> str:
    labels = list(next(iter(race.values())))
    rows = [[name, *map(_cell, entries.values())] for name, entries in race.items()]
    if labels[1:]:
        means = (tabulate.number(mean_speed_up(race, peer)) for peer in labels[1:])
        rows.append(["÷ greyfit, geometric mean where it is right", "", *means])
    versions = {entry.version for entries in race.values() for entry in entries.values()}
    title = "Whole fits of stiff equations, in seconds, compilation included"
    table = tabulate.section(title, ["problem", *labels], rows)
    return f"{table}\n\n{', '.join(sorted(filter(None, versions)))}."
