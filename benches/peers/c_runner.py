"""Generated C on one core: how fast the processor can run a workload's formulas."""

import ctypes
import itertools
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benches.cases import Case
from benches.peers import c_source, compiler
from benches.peers.exchange import serve
from benches.trials import SCREEN_SECONDS, Evaluation, Measure, Trial, time_best, winner
from benches.workloads import FIRST_FOUR, Array

FLAGS = [*compiler.NATIVE, *compiler.FULL_WIDTH, "-ffp-contract=fast", "-fno-math-errno"]
# Independent vectors hide the latency of the recursion, until the registers run out.
VECTORS = (1, 2, 4)


def simulation(case: Case) -> Evaluation:
    return _build(c_source.simulation(case.workload), case, case.batch[:1], results=1)


def run(case: Case) -> Iterator[Trial]:
    yield time_best(Measure.SIMULATION, "scalar", simulation(case))
    if case.workload.name not in FIRST_FOUR:
        return

    kernels, trials = {}, {}
    for recursion, vectors in itertools.product(c_source.RECURSIONS, VECTORS):
        name = f"{recursion}, {vectors} interleaved"
        source = c_source.gradient(case.workload, recursion, vectors)
        kernels[name] = _build(source, case, case.batch, results=1 + case.point.size)
        trials[name] = time_best(Measure.BATCH_ONE_CORE, name, kernels[name], SCREEN_SECONDS)
    yield from trials.values()
    best = winner(trials)
    yield time_best(Measure.BATCH_ONE_CORE, best, kernels[best])


def _build(source: str, case: Case, points: Array, results: int) -> Evaluation:
    """Compile a kernel and bind it to `points`, whose number must fill its lanes exactly."""
    with tempfile.TemporaryDirectory() as folder:
        library = str(Path(folder) / "kernel.so")
        command = [*compiler.COMMAND, *FLAGS, "-shared", "-fPIC", "-xc", "-", "-o", library, "-lm"]
        subprocess.run(command, input=source, text=True, check=True)
        kernel = ctypes.CDLL(library).kernel
    kernel.restype = None
    out = np.empty((results, len(points)))
    arrays = [*map(np.ascontiguousarray, (points.T, case.y, case.u)), out]
    # Each of these pointers keeps its array alive.
    pointers = [array.ctypes.data_as(ctypes.c_void_p) for array in arrays]
    arguments = [ctypes.c_long(case.steps), ctypes.c_long(len(points)), *pointers]
    returned = out[0], out[1:].T if results > 1 else None

    def evaluate() -> tuple[Array, Array | None]:
        kernel(*arguments)
        return returned

    return evaluate


if __name__ == "__main__":
    serve(compiler.version(), run)
