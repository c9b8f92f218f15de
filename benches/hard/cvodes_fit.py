"""CVODES through CasADi, with its sparse Jacobian and forward sensitivities."""

import casadi as ca
import numpy as np

from benches.hard.exchange import ATOL_SHARE, Task, serve
from benches.hard.least_squares import minimise
from benches.workloads import Array


def fit(task: Task) -> Array:
    problem, sizes = task.problem, task.sizes
    z, w = ca.SX.sym("z", len(sizes)), ca.SX.sym("w", len(problem.truth))
    rates = problem.rates(ca.vertsplit(z * sizes), ca.vertsplit(ca.exp(w)))
    options = {"reltol": task.rtol, "abstol": ATOL_SHARE * task.rtol, "max_num_steps": 10**6}
    equations = {"x": z, "p": w, "ode": ca.vertcat(*rates) / sizes}
    solver = ca.integrator("solver", "cvodes", equations, problem.t[0], problem.t, options)
    logs = ca.MX.sym("w", len(problem.truth))
    run = solver(x0=np.array(problem.x0) / sizes, p=logs)["xf"]
    slopes = ca.jtimes(ca.vec(run), logs, ca.DM.eye(len(problem.truth)))
    return minimise(task, ca.Function("z", [logs], [run.T]), ca.Function("dz", [logs], [slopes]))


if __name__ == "__main__":
    # Loading the solver's library is part of the import.
    ca.load_integrator("cvodes")
    serve(fit, f"CasADi {ca.__version__}")
