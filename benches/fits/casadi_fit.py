"""CasADi with IPOPT: single shooting, a Gauss-Newton Hessian and a compiled step."""

import math
from typing import Any

import casadi as ca
import numpy as np

from benches.fits.exchange import Fit, Task, serve
from benches.fits.silverbox import GUESS, START, SUBSTEPS, X0, stage_inputs, substep
from benches.peers.casadi_tools import flushed, fold, jit

# Compilation is on the clock, and the search needs only a few passes over the record.
FLAGS = ["-O1", "-march=native"]
QUIET = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}


class Stop(ca.Callback):
    """Ends the search once the task is finished. IPOPT hands it the outputs of `nlpsol`."""

    def __init__(self, task: Task) -> None:
        super().__init__()
        self.task = task
        self.construct("stop", {})

    def get_n_in(self) -> int:
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, i: int) -> ca.Sparsity:
        size = {"f": 1, "x": GUESS.size, "lam_x": GUESS.size}.get(ca.nlpsol_out(i), 0)
        return ca.Sparsity.dense(size)

    def eval(self, arguments: list[Any]) -> list[int]:
        cost = float(arguments[ca.nlpsol_out().index("f")])
        return [int(self.task.finished(math.sqrt(cost / len(self.task.y))))]


def steps() -> tuple[ca.Function, ca.Function]:
    """One step that carries the cost, and one that carries the sensitivities, Jᵀr and JᵀJ."""
    n, nx = GUESS.size, len(X0)
    x, p, total = ca.SX.sym("x", nx), ca.SX.sym("p", len(START)), ca.SX.sym("total")
    y, u = ca.SX.sym("y"), ca.SX.sym("u", 2 * SUBSTEPS + 1)
    row, error = ca.vertcat(y, u), x[0] - y
    state, inputs, params = (ca.vertsplit(vector) for vector in (x, u, p))
    for first in range(0, 2 * SUBSTEPS, 2):
        state = substep(state, inputs[first : first + 3], params)
    moved = ca.vertcat(*state)
    value = jit([ca.vertcat(x, total), p, row], [ca.vertcat(moved, total + error**2)], FLAGS)

    s, sums = ca.SX.sym("s", nx, n), ca.SX.sym("sums", n, n + 1)
    jacobian = ca.jacobian(moved, ca.vertcat(x, p))
    advanced = flushed(jacobian[:, :nx] @ s + ca.horzcat(jacobian[:, nx:], ca.SX(nx, nx)))
    added = sums + s[0, :].T @ ca.horzcat(error, s[0, :])
    outputs = [ca.cse(ca.veccat(moved, advanced, added))]
    return value, jit([ca.veccat(x, s, sums), p, row], outputs, FLAGS)


def fit(task: Task) -> Fit:
    n, nx = GUESS.size, len(X0)
    value, derivatives = steps()
    record = np.column_stack([task.y, stage_inputs(task.u)])
    v, rows = ca.MX.sym("v", n), ca.MX(ca.DM(record.T))
    p, x0 = v[:-nx], v[-nx:]
    cost = fold(value, ca.vertcat(x0, 0), p, rows)[nx]
    start = ca.veccat(x0, ca.DM(np.eye(n)[-nx:]), ca.DM.zeros(n, n + 1))
    sums = 2 * ca.reshape(fold(derivatives, start, p, rows)[-n * (n + 1) :], n, n + 1)

    none, weight = ca.MX.sym("none", 0), ca.MX.sym("weight")
    hessian = ca.triu(weight * sums[:, 1:])
    stop = Stop(task)
    options = {
        "grad_f": ca.Function("grad_f", [v, none], [cost, sums[:, 0]]),
        "hess_lag": ca.Function("hess_lag", [v, none, weight, ca.MX.sym("lam", 0)], [hessian]),
        "iteration_callback": stop,
        # These would differentiate the loop again, for multipliers that nobody reads.
        "calc_lam_p": False,
        "no_nlp_grad": True,
    }
    solution = ca.nlpsol("fit", "ipopt", {"x": v, "f": cost}, options | QUIET)(x0=GUESS)
    rmse = math.sqrt(float(solution["f"]) / len(task.y))
    return Fit(f"{ca.__version__}, single shooting, Gauss-Newton Hessian", task.elapsed(), rmse)


if __name__ == "__main__":
    # Loading IPOPT belongs with the imports, which are not timed.
    ca.load_nlpsol("ipopt")
    serve(fit)
