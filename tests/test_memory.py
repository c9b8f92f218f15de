"""Peak memory, each case in a process of its own."""

import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")

PRELUDE = """
import numpy as np
import greyfit as gf

def megabytes(field):
    if field == "mapped":
        spans = (line.split()[0].split("-") for line in open("/proc/self/maps"))
        return sum(int(stop, 16) - int(start, 16) for start, stop in spans) / 2**20
    lines = open("/proc/self/status").read().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024
"""


def growth(setup, work, start="VmRSS", end="VmHWM"):
    """How far `work` raises the peak above what `setup` holds, in MB."""
    report = f"print(megabytes('{end}') - before)"
    script = "\n".join([PRELUDE, setup, f"before = megabytes('{start}')", work, report])
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    return float(done.stdout)


def forward_growth():
    work = """
rhs = lambda x, u, p: (u - np.cross(x, p.I * x)) / p.I - x
model = gf.Model.from_ode(rhs, params={"I": [4.0, 3.0, 2.0]}, x0=[0.1, 0.2, 0.3], hold="cubic")
problem = gf.Problem(model, gf.Data(y=y, u=u, dt=0.01))
assert np.isfinite(problem.value_and_grad(problem.start, "forward")[1]).all()
"""
    return growth("y, u = np.full((2, 10**7 + 1, 3), 0.1)", work)


def test_a_forward_gradient_over_ten_million_steps():
    assert forward_growth() < 50


def adjoint_growth():
    work = """
step = lambda x, u, p: 0.5 * x + p.a * np.roll(x, 1) * (1 - x)
model = gf.Model(step, output=lambda x, u, p: x[0], params={"a": np.ones(20)}, x0=np.full(20, 0.3))
problem = gf.Problem(model, gf.Data(y=y))
assert np.isfinite(problem.value_and_grad(problem.start, "adjoint")[1]).all()
"""
    return growth("y = np.full(10**7 + 1, 0.1)", work)


def test_an_adjoint_over_ten_million_steps_of_twenty_states():
    assert adjoint_growth() < 50


def churn_growth(backend, count, *fields):
    setup = f"""
import os
os.environ["GREYFIT_BACKEND"] = "{backend}"
data = gf.Data(y=np.ones(5))
def churn(constants):
    for c in constants:
        problem = gf.Problem(gf.Model(lambda x, u, p: p.a * x + c, params={{"a": 1}}, x0=[0]), data)
        problem.value_and_grad(problem.start)
churn(range(300))
"""
    return growth(setup, f"churn(range(300, 300 + {count}))", *fields)


@pytest.mark.parametrize("backend", ["", "cranelift"])
def test_dropped_models_leave_nothing_behind(backend):
    # A page of leaked code for each would be 8 MB.
    assert churn_growth(backend, 2000) < 2


@pytest.mark.parametrize("backend", ["", "cranelift"])
def test_dropped_models_leave_no_mapping(backend):
    """Unlike the resident size, this leaves out what an emulator keeps of translated code."""
    assert churn_growth(backend, 1000, "mapped", "mapped") < 2
