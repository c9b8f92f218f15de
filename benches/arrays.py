"""Array models against JAX, and how greyfit's time and memory to get ready grow with the arrays."""

import json
import sys
import time
from collections.abc import Callable
from dataclasses import astuple, dataclass

from benches import gradients, report, tabulate
from benches.array_models import (
    ARRAY_MODELS,
    STEPS,
    dense_of,
    network_of,
    oscillators_of,
    rod_of,
    table_of,
)
from benches.cases import make_case
from benches.peers import JAX, SUBJECT, Contender, launch
from benches.report import Column, Results
from benches.tabulate import number
from benches.trials import Measure
from benches.workloads import WARM_UP, Workload

OWN_FIRST = Column(SUBJECT, [SUBJECT], [Measure.FIRST_GRADIENT])
JAX_FIRST = Column("JAX", JAX, [Measure.FIRST_GRADIENT])
JAX_SINGLE = Column("JAX", JAX, [Measure.SINGLE])

# Each model at two sizes, of which the second has ten times the elements in its largest array.
PAIRS: dict[str, tuple[Callable[[int], Workload], int, int]] = {
    "rod": (rod_of, 200, 2000),
    "long rod": (rod_of, 2000, 20_000),
    "coupled": (oscillators_of, 50, 158),
    "table": (table_of, 2000, 20_000),
    "network": (network_of, 81, 256),
    "dense": (dense_of, 474, 1500),
}
# A record this short leaves little but the time to get ready.
SHORT = 10
RUNS = 5


@dataclass(frozen=True)
class Readiness:
    """From the model's definition to its first gradient, in a fresh process."""

    seconds: float
    # In megabytes: by how much the process's peak grows, and that peak.
    added: float
    peak: float


Growth = dict[str, tuple[Readiness, Readiness]]


def measure(peers: list[str], timeout: float) -> tuple[Results, Growth]:
    contenders = [SUBJECT, *(name for name in peers if name in JAX)]
    results = gradients.measure(list(ARRAY_MODELS), contenders, STEPS, timeout)

    def ready(name: str, size: int) -> Readiness:
        runs = [
            json.loads(launch.run(Contender("benches.arrays"), name, str(size)))
            for _ in range(RUNS)
        ]
        return Readiness(*map(min, zip(*runs, strict=True)))

    return results, {name: (ready(name, a), ready(name, b)) for name, (_, a, b) in PAIRS.items()}


def markdown(results: Results, growth: Growth) -> str:
    def row(name: str) -> list[str]:
        columns = [
            (report.GRADIENT, 1e6 / STEPS),
            (JAX_SINGLE, 1e6 / STEPS),
            (OWN_FIRST, 1),
            (JAX_FIRST, 1),
        ]
        trials = [(column.pick(results[name]), scale) for column, scale in columns]
        return [name, *(number(scale * trial.seconds) if trial else "" for trial, scale in trials)]

    header = ["model", "gradient, µs a step", "best JAX", "first gradient, s", "JAX"]
    sizes = [
        [
            f"{name}, {PAIRS[name][1]} and {PAIRS[name][2]}",
            *(number(1e3 * each.seconds) for each in pair),
            *(number(each.added) for each in pair),
            *(number(each.peak) for each in pair),
        ]
        for name, pair in growth.items()
    ]
    sizes_header = ["model", "ready, ms", "larger", "added, MB", "larger", "process, MB", "larger"]
    return "\n\n".join([
        tabulate.section(f"Array models, T = {STEPS}", header, [row(name) for name in results]),
        tabulate.section("At ten times the elements", sizes_header, sizes),
    ])  # fmt: skip


def _status(field: str) -> float:
    """In megabytes, on Linux."""
    with open("/proc/self/status") as lines:
        return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


def _get_ready(name: str, size: int) -> Readiness:
    from benches.peers.greyfit_runner import define

    warm_up, case = (make_case(workload, SHORT) for workload in (WARM_UP, PAIRS[name][0](size)))
    define(warm_up).value_and_grad(warm_up.point)
    with open("/proc/self/clear_refs", "w") as peak:
        peak.write("5")
    before, start = _status("VmRSS"), time.perf_counter()
    define(case).value_and_grad(case.point)
    return Readiness(time.perf_counter() - start, _status("VmHWM") - before, _status("VmHWM"))


if __name__ == "__main__":
    print(json.dumps(astuple(_get_ready(sys.argv[1], int(sys.argv[2])))))
