"""Run each contender's fit, and tabulate the times."""

import math
import sys
import tempfile
import time
from collections.abc import Mapping
from pathlib import Path

from scipy.io import loadmat

from benches import tabulate
from benches.fits.exchange import Fit, Task, read_fit, write_task
from benches.fits.silverbox import FILE, MARGIN, RMSE, SUBSTEPS, TRAINING
from benches.peers import Contender, launch
from examples.measured import SOURCES, folder

Fits = Mapping[str, Fit]

# Each with its argument on the command line.
SUBJECTS = {f"greyfit, substeps={SUBSTEPS}": str(SUBSTEPS), 'greyfit, substeps="auto"': "auto"}
NUMBA = "SciPy over Numba"
PEERS = {
    "jax-sysid": Contender("benches.fits.jax_sysid_fit", "jax-sysid"),
    "CasADi with IPOPT": Contender("benches.fits.casadi_fit", "casadi"),
    NUMBA: Contender("benches.fits.numba_fit", "scipy"),
}
ESTIMATE = "SciPy over `solve_ivp`"

# A contender watches the limit itself, so as to report what it reached. This much later, which
# allows for imports and a last iteration, it is killed.
GRACE_SECONDS = 30
# A fit is repeated against noise so often, but only while its runs have taken less than this.
MAX_RUNS, REPEAT_SECONDS = 7, 12


def missing_data() -> str | None:
    if (folder() / FILE).exists():
        return None
    return f"{FILE} is missing. Set GREYFIT_DATA to a folder that holds {SOURCES['silverbox']}."


def reached(fit: Fit) -> bool:
    return fit.rmse is not None and abs(fit.rmse / RMSE - 1) <= MARGIN


def fastest_peer(fits: Fits) -> str | None:
    qualified = [name for name in PEERS if name in fits and reached(fits[name])]
    return min(qualified, key=lambda name: fits[name].seconds, default=None)


def measure(limit: float, with_peers: bool) -> Fits:
    signals = loadmat(folder() / FILE, squeeze_me=True)
    task = Task(signals["V1"][TRAINING], signals["V2"][TRAINING], RMSE * (1 + MARGIN), limit)
    subject = Contender("benches.fits.greyfit_fit")
    fits = {name: _best(name, subject, task, substeps) for name, substeps in SUBJECTS.items()}
    if with_peers:
        fits |= {name: _best(name, peer, task) for name, peer in PEERS.items()}
        if reached(fits[NUMBA]):
            estimator = Contender("benches.fits.solve_ivp_fit", "scipy")
            fits[ESTIMATE] = _run(estimator, task, str(fits[NUMBA].evaluations))
    return fits


def _best(name: str, contender: Contender, task: Task, *arguments: str) -> Fit:
    print(f"silverbox: {name}", file=sys.stderr)
    deadline = time.perf_counter() + REPEAT_SECONDS
    try:
        runs = [_run(contender, task, *arguments)]
    except launch.OutOfTimeError:
        return Fit("killed at the time limit", task.limit + GRACE_SECONDS, math.inf)
    while reached(runs[0]) and len(runs) < MAX_RUNS and time.perf_counter() < deadline:
        runs.append(_run(contender, task, *arguments))
    return min(runs, key=lambda fit: (not reached(fit), fit.seconds))


def _run(contender: Contender, task: Task, *arguments: str) -> Fit:
    with tempfile.TemporaryDirectory() as scratch:
        write_task(Path(scratch), task)
        launch.run(contender, scratch, *arguments, timeout=task.limit + GRACE_SECONDS)
        return read_fit(Path(scratch))


def markdown(fits: Fits) -> str:
    rows = [
        [name, tabulate.number(fit.seconds), _quality(fit), str(fit.evaluations or ""), fit.method]
        for name, fit in fits.items()
    ]
    header = ["contender", "seconds", "training RMSE, mV", "evaluations", "method"]
    return tabulate.section("Whole Silverbox fit, compilation included", header, rows)


def _quality(fit: Fit) -> str:
    if fit.rmse is None:
        return "no fit: the time is an estimate"
    value = f"{1e3 * fit.rmse:.4f}" if math.isfinite(fit.rmse) else "none"
    return value if reached(fit) else f"{value} (missed, so left out of the ratios)"
