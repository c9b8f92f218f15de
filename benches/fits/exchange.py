"""What passes between the harness and a process that makes one fit."""

import json
import sys
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np

from benches.workloads import Array


@dataclass(frozen=True)
class Task:
    u: Array
    y: Array
    # The RMSE to reach, and the seconds allowed.
    goal: float
    limit: float
    started: float = field(default_factory=time.perf_counter)

    def elapsed(self) -> float:
        return time.perf_counter() - self.started

    def finished(self, rmse: float) -> bool:
        return rmse <= self.goal or self.elapsed() > self.limit


@dataclass(frozen=True)
class Fit:
    method: str
    seconds: float
    # None for an estimate of the time, where no fit was made.
    rmse: float | None
    # Simulations of the whole record, where they were counted.
    evaluations: int | None = None


def write_task(folder: Path, task: Task) -> None:
    np.savez(folder / "task.npz", u=task.u, y=task.y, goal=task.goal, limit=task.limit)


def read_fit(folder: Path) -> Fit:
    return Fit(**json.loads((folder / "fit.json").read_text()))


def serve(fit: Callable[..., Fit]) -> None:
    """A runner's entry point. Its command line is a folder, then further arguments for `fit`."""
    folder = Path(sys.argv[1])
    with np.load(folder / "task.npz") as arrays:
        task = Task(arrays["u"], arrays["y"], float(arrays["goal"]), float(arrays["limit"]))
    (folder / "fit.json").write_text(json.dumps(asdict(fit(task, *sys.argv[2:]))))
