"""Turn checked trials into Markdown tables and JSON."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from statistics import geometric_mean
from typing import Any

from benches.peers import SUBJECT
from benches.peers.exchange import Outcome
from benches.trials import BATCH_ON_ALL_CORES, Measure, Trial, fastest
from benches.workloads import FIRST_FIVE

# By workload, then by contender.
Results = Mapping[str, Mapping[str, Outcome]]

HOW_BATCHED = {
    Measure.BATCH_CALL: "vmap",
    Measure.BATCH_SINGLES: "singles",
    Measure.BATCH_CHUNKS: "vmap per core",
}


@dataclass(frozen=True)
class Column:
    """The fastest trial of any of these contenders on any of these measures."""

    title: str
    contenders: Sequence[str]
    measures: Sequence[Measure]

    def pick(self, outcomes: Mapping[str, Outcome]) -> Trial | None:
        trials = [
            trial
            for name, outcome in outcomes.items()
            for trial in outcome.trials
            if name in self.contenders and trial.measure in self.measures
        ]
        return fastest(trials) if trials else None


@dataclass(frozen=True)
class Table:
    title: str
    # Converts seconds to the unit in the title.
    scale: float
    times: Sequence[Column]
    # Numerator and denominator.
    ratios: Sequence[tuple[Column, Column]]


def tables(peers: Sequence[str], steps: int, batch: int) -> list[Table]:
    def versus(title: str, scale: float, *measures: Measure) -> Table:
        times = [Column(name, [name], measures) for name in (SUBJECT, *peers)]
        return Table(title, scale, times, [(Column("best peer", peers, measures), times[0])])

    per_step, per_member = 1e9 / steps, 1e9 / (steps * batch)
    gradient = Column("gradient", [SUBJECT], [Measure.SINGLE])
    simulation = Column("simulation", [SUBJECT], [Measure.SIMULATION])
    one_core = Column("one core", [SUBJECT], [Measure.BATCH_ONE_CORE])
    all_cores = Column("all cores", [SUBJECT], BATCH_ON_ALL_CORES)
    by_method = [
        Column(f"{peer} {how}", [peer], [measure])
        for peer in peers
        for measure, how in HOW_BATCHED.items()
    ]
    subject = Column(SUBJECT, [SUBJECT], BATCH_ON_ALL_CORES)
    best_by_method = [
        (Column(f"best {how}", peers, [measure]), subject) for measure, how in HOW_BATCHED.items()
    ]
    return [
        versus("Single gradient, ns per step", per_step, Measure.SINGLE),
        versus(f"Batch of {batch}, ns per step and member", per_member, *BATCH_ON_ALL_CORES),
        versus("Model definition to first gradient, ms", 1e3, Measure.FIRST_GRADIENT),
        Table(
            "Peers' batches by method, ns per step and member",
            per_member,
            by_method,
            best_by_method,
        ),
        Table(
            f"{SUBJECT} against its bare simulation, ns per step",
            per_step,
            [gradient, simulation],
            [(gradient, simulation)],
        ),
        Table(
            f"{SUBJECT}'s batch by cores, ns per step and member",
            per_member,
            [one_core, all_cores],
            [(one_core, all_cores)],
        ),
    ]


def markdown(results: Results, steps: int, batch: int) -> str:
    found = versions(results)
    peers = [name for name in found if name != SUBJECT]
    heading = "; ".join([f"T = {steps:,}", *(f"{name}: {v}" for name, v in found.items())])
    sections = [_section(table, results) for table in tables(peers, steps, batch)]
    return "\n\n".join([heading, *filter(None, sections)])


def versions(results: Results) -> dict[str, str]:
    return {name: outcome.version for row in results.values() for name, outcome in row.items()}


def records(results: Results) -> list[dict[str, Any]]:
    """Every timing, the losing formulations included."""
    return [
        {
            "workload": workload,
            "contender": name,
            "measure": trial.measure,
            "formulation": trial.formulation,
            "seconds": trial.seconds,
        }
        for workload, outcomes in results.items()
        for name, outcome in outcomes.items()
        for trial in outcome.trials
    ]


def _section(table: Table, results: Results) -> str:
    """The table without its empty columns, or nothing if all are empty."""
    columns = {
        column.title: {
            name: _time(trial, table.scale, column)
            for name, outcomes in results.items()
            if (trial := column.pick(outcomes))
        }
        for column in table.times
    }
    if not any(columns.values()):
        return ""
    for above, below in table.ratios:
        ratios = {
            name: top.seconds / bottom.seconds
            for name, outcomes in results.items()
            if (top := above.pick(outcomes)) and (bottom := below.pick(outcomes))
        }
        ratios |= dict(_means(ratios))
        columns[f"{above.title} ÷ {below.title}"] = {k: f"{r:.2f}×" for k, r in ratios.items()}

    columns = {title: cells for title, cells in columns.items() if cells}
    names = dict.fromkeys([*results, *(name for cells in columns.values() for name in cells)])
    rows = [
        ["workload", *columns],
        ["---", *["---:"] * len(columns)],
        *([name, *(cells.get(name, "") for cells in columns.values())] for name in names),
    ]
    return "\n".join([f"### {table.title}", "", *(f"| {' | '.join(row)} |" for row in rows)])


def _means(ratios: Mapping[str, float]) -> Iterator[tuple[str, float]]:
    if all(name in ratios for name in FIRST_FIVE):
        yield "**geometric mean, first five**", geometric_mean(ratios[n] for n in FIRST_FIVE)
    if ratios:
        yield f"**geometric mean, all {len(ratios)}**", geometric_mean(ratios.values())


def _time(trial: Trial, scale: float, column: Column) -> str:
    value = trial.seconds * scale
    text = f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    if SUBJECT in column.contenders:
        return text
    how = f"{HOW_BATCHED[trial.measure]}: " if len(column.measures) > 1 else ""
    return f"{text} ({how}{trial.formulation})"
