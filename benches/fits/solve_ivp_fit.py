"""SciPy's `least_squares` over `solve_ivp`: an estimate, since the fit would take far too long."""

import numpy as np
import scipy
from scipy.integrate import solve_ivp

from benches.fits.exchange import Fit, Task, serve
from benches.fits.silverbox import RMSE, START, X0, acceleration, cubics
from benches.trials import seconds_per_call
from benches.workloads import Array

SAMPLES = 500
# An independent error of this size adds 0.5% to the RMSE, which is half the margin.
ACCURACY = 0.1 * RMSE
# From SciPy's default down. The loosest that is accurate enough is the one timed.
TOLERANCES = (1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 1e-7)


def estimate(task: Task, evaluations: str) -> Fit:
    pieces, p = cubics(task.u)[:SAMPLES].tolist(), tuple(START.values())
    times = np.arange(len(pieces), dtype=float)

    def slope(t: float, x: Array) -> tuple[float, float]:
        sample, s = divmod(float(t), 1.0)
        c0, c1, c2, c3 = pieces[int(sample)]
        y, rate = x.tolist()
        return rate, acceleration(y, rate, c0 + s * (c1 + s * (c2 + s * c3)), p)

    def simulate(rtol: float) -> Array:
        return solve_ivp(slope, (0, times[-1]), X0, t_eval=times, rtol=rtol, atol=rtol / 1e3).y[0]

    exact = simulate(1e-9)
    accurate = (r for r in TOLERANCES if np.sqrt(np.mean((simulate(r) - exact) ** 2)) <= ACCURACY)
    rtol = next(accurate, TOLERANCES[-1])
    one = seconds_per_call(lambda: simulate(rtol)) * len(task.y) / len(pieces)
    how = f"SciPy {scipy.__version__}, RK45, rtol {rtol:g}, timed on {len(pieces)} samples"
    return Fit(how, one * int(evaluations), None, int(evaluations))


if __name__ == "__main__":
    serve(estimate)
