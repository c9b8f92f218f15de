"""`sensitivity_gradient` on dense Jacobians against NumPy's matrix product, both on one thread."""

import json
import sys
from dataclasses import asdict, dataclass

import numpy as np

import greyfit as gf
from benches import tabulate
from benches.agreement import TOLERANCE
from benches.peers import Contender, launch
from benches.trials import seconds_per_call
from benches.workloads import Array

STATES, PARAMS = 64, 256
COLUMNS = PARAMS + STATES
# 66 MB of Jacobians, which do not stay in the cache as NumPy's operands of the same shape do.
STEPS = 400
SQUARE = 1024

# A BLAS reads these as it loads, hence the subprocess.
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


@dataclass(frozen=True)
class Rates:
    """Floating-point operations per second."""

    greyfit: float
    same_shape: float
    square: float


def measure() -> Rates:
    runner = Contender("benches.buffers", variables=dict.fromkeys(_THREAD_VARIABLES, "1"))
    return Rates(**json.loads(launch.run(runner)))


def markdown(rates: Rates) -> str:
    named = {
        f"`sensitivity_gradient`, forward, T = {STEPS}": rates.greyfit,
        f"NumPy, {STATES}×{STATES}×{COLUMNS}": rates.same_shape,
        f"NumPy, {SQUARE}×{SQUARE}×{SQUARE}": rates.square,
    }
    rows = [[name, tabulate.number(rate / 1e9)] for name, rate in named.items()]
    title = f"Dense recursion at n_x = {STATES}, n_θ = {PARAMS}, one thread"
    return tabulate.section(title, ["routine", "Gflop/s"], rows)


def _recursion_rate() -> float:
    rng = np.random.default_rng(0)
    # Orthogonal steps neither explode nor die out.
    jac_x = np.linalg.qr(rng.normal(size=(STEPS, STATES, STATES)))[0]
    jac_p, rho = rng.normal(size=(STEPS, STATES, PARAMS)), rng.normal(size=(STEPS + 1, STATES))

    def gradient() -> tuple[Array, Array]:
        return gf.sensitivity_gradient(jac_x, jac_p, rho, mode="forward")

    expected = _adjoint(jac_x, jac_p, rho)
    if not abs(np.concatenate(gradient()) - expected).max() <= TOLERANCE * abs(expected).max():
        sys.exit("sensitivity_gradient disagrees with a NumPy loop")
    return 2 * STATES**2 * COLUMNS * STEPS / seconds_per_call(gradient)


def _adjoint(jac_x: Array, jac_p: Array, rho: Array) -> Array:
    costate, grad = rho[-1], np.zeros(PARAMS)
    for k in reversed(range(STEPS)):
        grad += costate @ jac_p[k]
        costate = costate @ jac_x[k] + rho[k]
    return np.concatenate([grad, costate])


def _product_rate(rows: int, columns: int, number: int) -> float:
    rng = np.random.default_rng(0)
    a, b, out = rng.random((rows, rows)), rng.random((rows, columns)), np.empty((rows, columns))
    return 2 * rows**2 * columns / seconds_per_call(lambda: np.matmul(a, b, out=out), number)


if __name__ == "__main__":
    gf.set_threads(1)
    same_shape, square = _product_rate(STATES, COLUMNS, STEPS), _product_rate(SQUARE, SQUARE, 1)
    print(json.dumps(asdict(Rates(_recursion_rate(), same_shape, square))))
