"""The files that pass between the harness and a runner.

Only JSON and NumPy archives cross, because the two sides have different packages.
"""

import json
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benches.array_models import ALL_WORKLOADS
from benches.cases import Case
from benches.trials import Measure, Trial


@dataclass(frozen=True)
class Outcome:
    """All that one contender measured on one case."""

    version: str
    trials: list[Trial]
    # What was given up, and why.
    notes: list[str]


def write_case(folder: Path, case: Case) -> None:
    np.savez(folder / "case.npz", name=case.workload.name, y=case.y, u=case.u, batch=case.batch)


def read_case(folder: Path) -> Case:
    with np.load(folder / "case.npz") as arrays:
        return Case(ALL_WORKLOADS[str(arrays["name"])], arrays["y"], arrays["u"], arrays["batch"])


def write_outcome(folder: Path, outcome: Outcome) -> None:
    timings = []
    for index, trial in enumerate(outcome.trials):
        timings.append([trial.measure, trial.formulation, trial.seconds])
        np.save(folder / f"cost{index}.npy", trial.cost)
        if trial.grad is not None:
            np.save(folder / f"grad{index}.npy", trial.grad)
    summary = {"version": outcome.version, "timings": timings, "notes": outcome.notes}
    (folder / "outcome.json").write_text(json.dumps(summary))


def read_outcome(folder: Path) -> Outcome:
    summary = json.loads((folder / "outcome.json").read_text())
    trials = []
    for index, (measure, formulation, seconds) in enumerate(summary["timings"]):
        cost = np.load(folder / f"cost{index}.npy")
        grad = None if measure == Measure.SIMULATION else np.load(folder / f"grad{index}.npy")
        trials.append(Trial(Measure(measure), formulation, seconds, cost, grad))
    return Outcome(summary["version"], trials, summary["notes"])


def serve(version: str, run: Callable[[Case], Iterable[Trial | str]]) -> None:
    """A runner's entry point: answer the case in the folder named on the command line."""
    folder = Path(sys.argv[1])
    found = list(run(read_case(folder)))
    trials = [item for item in found if isinstance(item, Trial)]
    notes = [item for item in found if isinstance(item, str)]
    write_outcome(folder, Outcome(version, trials, notes))
