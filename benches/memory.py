"""Peak memory of long gradients and of many dropped models, and the time of a decaying state."""

import sys
import timeit
from pathlib import Path

import numpy as np

import greyfit as gf

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
import test_memory


def nanoseconds_per_step(rate: float) -> float:
    model = gf.Model(lambda x, u, p: p.a * x, params={"a": rate}, x0=[1.0])
    problem = gf.Problem(model, gf.Data(y=rate ** np.arange(10**5)))
    v = problem.start * 0.99999
    return 1e4 * min(timeit.repeat(lambda: problem.value_and_grad(v), number=1, repeat=200))


if __name__ == "__main__":
    print(
        f"forward gradient, T = 10⁷, 3 states: {test_memory.forward_growth():.1f} MB beyond the "
        "data"
    )
    print(
        f"adjoint gradient, T = 10⁷, 20 states: {test_memory.adjoint_growth():.1f} MB beyond the "
        "data"
    )
    print(f"10,000 models compiled and dropped: {test_memory.churn_growth('', 10_000):.1f} MB")
    decaying, steady = nanoseconds_per_step(0.9), nanoseconds_per_step(1.0)
    print(f"x *= 0.9 over 10⁵ steps: {decaying:.1f} ns per step, against {steady:.1f} for x *= 1")
