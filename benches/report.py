"""Turn checked trials of gradients into Markdown tables and JSON."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from statistics import geometric_mean
from typing import Any

from benches import tabulate
from benches.peers import BACK_ENDS, PEERS, SUBJECT, YARDSTICK
from benches.peers.exchange import Outcome
from benches.trials import BATCH_ON_ALL_CORES, Measure, Trial, fastest
from benches.workloads import FIRST_FIVE

# By workload, then by contender.
Results = Mapping[str, Mapping[str, Outcome]]

HOW_BATCHED = {
    Measure.BATCH_CALL: "one call",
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


GRADIENT = Column("gradient", [SUBJECT], [Measure.SINGLE])
SIMULATION = Column("own simulation", [SUBJECT], [Measure.SIMULATION])
ONE_CORE = Column("one core", [SUBJECT], [Measure.BATCH_ONE_CORE])
ALL_CORES = Column("all cores", [SUBJECT], BATCH_ON_ALL_CORES)
C_SIMULATION = Column("C simulation", [YARDSTICK], [Measure.SIMULATION])
C_BATCH = Column("C, one core", [YARDSTICK], [Measure.BATCH_ONE_CORE])


def ratios(results: Results, above: Column, below: Column) -> dict[str, float]:
    """One time over the other, for each workload that has both."""
    return {
        name: top.seconds / bottom.seconds
        for name, outcomes in results.items()
        if (top := above.pick(outcomes)) and (bottom := below.pick(outcomes))
    }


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

    def by_back_end(title: str, scale: float, *measures: Measure) -> Table:
        times = [Column(name, [name], measures) for name in BACK_ENDS]
        best = Column("best peer", peers, measures)
        return Table(f"Other back ends: {title}", scale, times, [(best, each) for each in times])

    per_step, per_member = 1e9 / steps, 1e9 / (steps * batch)
    by_method = [
        Column(f"{peer} {how}", [peer], [measure])
        for peer in peers
        for measure, how in HOW_BATCHED.items()
    ]
    return [
        versus("Single gradient, ns per step", per_step, Measure.SINGLE),
        versus(f"Batch of {batch}, ns per step and member", per_member, *BATCH_ON_ALL_CORES),
        versus("Model definition to first gradient, ms", 1e3, Measure.FIRST_GRADIENT),
        by_back_end("single gradient, ns per step", per_step, Measure.SINGLE),
        by_back_end("batch, ns per step and member", per_member, *BATCH_ON_ALL_CORES),
        by_back_end("first gradient, ms", 1e3, Measure.FIRST_GRADIENT),
        Table("Peers' batches by method, ns per step and member", per_member, by_method, []),
        Table(
            f"{SUBJECT} against the bare simulation, ns per step",
            per_step,
            [GRADIENT, SIMULATION, C_SIMULATION],
            [(GRADIENT, SIMULATION), (GRADIENT, C_SIMULATION)],
        ),
        Table(
            f"{SUBJECT}'s batch by cores, ns per step and member",
            per_member,
            [ONE_CORE, ALL_CORES, C_BATCH],
            [(ONE_CORE, ALL_CORES), (ONE_CORE, C_BATCH)],
        ),
    ]


def markdown(results: Results, steps: int, batch: int) -> str:
    found = versions(results)
    peers = [name for name in found if name in PEERS]
    heading = "; ".join([f"T = {steps:,}", *(f"{name}: {v}" for name, v in found.items())])
    sections = [_section(table, results) for table in tables(peers, steps, batch)]
    notes = "\n".join(
        f"- {workload}, {name}: {note}"
        for workload, outcomes in results.items()
        for name, outcome in outcomes.items()
        for note in outcome.notes
    )
    return "\n\n".join(filter(None, [heading, *sections, notes]))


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
        found = ratios(results, above, below)
        found |= dict(_means(found))
        columns[f"{above.title} ÷ {below.title}"] = {k: f"{r:.2f}×" for k, r in found.items()}

    columns = {title: cells for title, cells in columns.items() if cells}
    names = dict.fromkeys([*results, *(name for cells in columns.values() for name in cells)])
    rows = [[name, *(cells.get(name, "") for cells in columns.values())] for name in names]
    return tabulate.section(table.title, ["workload", *columns], rows)


def _means(ratios: Mapping[str, float]) -> Iterator[tuple[str, float]]:
    if all(name in ratios for name in FIRST_FIVE):
        yield "**geometric mean, first five**", geometric_mean(ratios[n] for n in FIRST_FIVE)
    if ratios and set(ratios) != set(FIRST_FIVE):
        yield f"**geometric mean, these {len(ratios)}**", geometric_mean(ratios.values())


def _time(trial: Trial, scale: float, column: Column) -> str:
    text = tabulate.number(trial.seconds * scale)
    if column.contenders[0] in (SUBJECT, *BACK_ENDS):
        return text
    how = f"{HOW_BATCHED[trial.measure]}: " if len(column.measures) > 1 else ""
    return f"{text} ({how}{trial.formulation})"
