"""What passes between the harness and a process that makes one fit, and what the peers share."""

import json
import sys
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from benches.hard.problems import NOISE, PROBLEMS, HardProblem
from benches.workloads import Array

# A peer's atol over its rtol, for states of size one.
ATOL_SHARE = 1e-2
# A peer stops at this relative gain. It is still a small part of a standard error, and spares it
# the trials that only its solver's noise would reject.
COST_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Task:
    problem: HardProblem
    y: Array
    deviations: Array
    rtol: float

    @property
    def sizes(self) -> Array:
        """Of each state."""
        return self.deviations / NOISE


@dataclass(frozen=True)
class Fit:
    version: str
    seconds: float
    estimates: list[float]


def write_task(folder: Path, name: str, y: Array, deviations: Array, rtol: float) -> None:
    np.savez(folder / "task.npz", name=name, y=y, deviations=deviations, rtol=rtol)


def read_fit(folder: Path) -> Fit:
    return Fit(**json.loads((folder / "fit.json").read_text()))


def serve(fit: Callable[[Task], Array], version: str) -> None:
    """A runner's entry point. Its command line is a folder."""
    folder = Path(sys.argv[1])
    with np.load(folder / "task.npz") as saved:
        problem = PROBLEMS[str(saved["name"])]
        task = Task(problem, saved["y"], saved["deviations"], float(saved["rtol"]))
    started = time.perf_counter()
    estimates = fit(task)
    outcome = Fit(version, time.perf_counter() - started, estimates.tolist())
    (folder / "fit.json").write_text(json.dumps(asdict(outcome)))
