"""Past a limit comes a clear refusal, and odd arguments never crash."""

import os
import subprocess
import sys

import numpy as np
import pytest

import greyfit as gf
from models import duffing, duffing_data, first_state

CAPPED = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (3 << 30, 3 << 30))
resource.setrlimit(resource.RLIMIT_CPU, (90, 90))
import numpy as np
import greyfit as gf

def problem(step, make=gf.Model, x0=(1.0,), params={"a": 1.0}, **options):
    model = make(step, params=params, x0=x0, output=lambda x, u, p: x[0], **options)
    return gf.Problem(model, gf.Data(y=np.zeros(3), dt=1))

def endless(x, u, p):
    value = x[0]
    while True:
        value = value * p.a

def sparse_file(path):
    with open(path, "wb") as file:
        file.truncate(3 << 30)
    return path

try:
    print(WORK)
except gf.InputError as error:
    print("refused:", error)
"""


def capped(work, folder):
    script = CAPPED.replace("WORK", work)
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1", "GREYFIT_THREADS": "2"}
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, cwd=folder, env=environment
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.skipif(sys.platform != "linux", reason="sets resource limits")
@pytest.mark.parametrize(
    ("work", "words"),
    [
        ("problem(endless)", "operations per step"),
        (
            "(q := problem(lambda x, u, p: np.tanh(x.sum()) - p.a * x, gf.Model.from_ode, "
            "x0=np.ones(1000), method='rosenbrock')).value(q.start)",
            "limit",
        ),
        (
            "problem(lambda x, u, p: [sum(1 if np.sin(k * x[0]) > 0 else 2 for k in range(1, "
            "60))])",
            "branches",
        ),
        ("problem(lambda x, u, p: x, params={'a': np.zeros(10**6)})", "limit"),
        ("problem(lambda x, u, p: x, x0=np.zeros(10**6))", "limit"),
        (
            "(q := problem(lambda x, u, p: x * p.a.sum(), params={'a': "
            "np.ones(30_000)})).jacobian(q.start)",
            "GiB",
        ),
        ("gf.load(sparse_file('big'))", "larger"),
        ("gf.Data.read(sparse_file('big.csv'), outputs='y')", "no header"),
    ],
)
def test_a_refusal_within_a_cap_on_time_and_memory(tmp_path, work, words):
    answer = capped(work, tmp_path)
    assert answer.startswith("refused:")
    assert words in answer


def test_a_sum_of_a_hundred_thousand_terms(backend):
    model = gf.Model(
        lambda x, u, p: [sum(p.a * (x[0] + k) for k in range(100_000))], params={"a": 2.0}, x0=[0.0]
    )
    problem = gf.Problem(model, gf.Data(y=[0.0, 0.0]), loss=lambda e: e)
    assert problem.value_and_grad(problem.start)[1].tolist() == [4_999_950_000, 200_001]


ODD = [
    *(
        None,
        True,
        0,
        -1,
        1,
        2,
        0.5,
        1e-320,
        1e308,
        -1e308,
        np.nan,
        np.inf,
        2**70,
        1j,
        "",
        "auto",
        "x",
        b"1",
    ),
    *(
        [],
        [[]],
        [0],
        [1, 2],
        [[1, 2]],
        [np.nan, 1],
        [1e308, -1e308],
        [None],
        ["a"],
        {},
        {"k": 1},
        {1: 2},
        (),
        range(3),
    ),
    *(
        np.zeros((0, 2)),
        np.ones((12, 2)),
        np.ones(12),
        np.ones((2, 12)),
        np.full((12, 2), 1e200),
        np.ones((2, 2, 2)),
        np.arange(12.0),
    ),
    *(
        len,
        lambda: 0,
        lambda *arguments: 1.0,
        lambda x, u, p: None,
        lambda x, u, p: 1e308 * x * x,
        gf.Param(1),
        gf.Param([1, 2]),
    ),
]


def everything(pick):
    """Uses the public interface from end to end, with any argument open to being replaced."""
    source = duffing_data(12, 0.1)
    data = gf.Data(
        y=pick(source.y[:, 0]), u=pick(source.u), dt=pick(0.1), t=pick(None), x0=pick(None)
    )
    k = gf.Param(pick(1.0), min=pick(None), max=pick(None), fixed=pick(False), log=pick(False))
    model = gf.Model.from_ode(
        pick(duffing),
        params=pick({"k": k, "c": pick(0.2), "k3": 0.5, "b": 1.0}),
        x0=pick([0.5, 0.0]),
        output=pick(first_state),
        residual=pick(None),
        method=pick("rk4"),
        substeps=pick(1),
        hold=pick("cubic"),
    )
    cost = {"loss": pick(None), "weights": pick(None), "penalties": pick(())}
    problem = gf.Problem(pick(model), pick(data), **cost)
    problem.value_and_grad(pick(problem.start), pick("auto"))
    problem.jacobian(pick(problem.start))
    str(gf.diagnose(problem, pick(None)))
    str(gf.sweep(problem, pick({"c": pick([0.1, 0.2])}), executor=pick(None)))
    options = {
        name: pick(value)
        for name, value in {
            "optimizer": None,
            "horizon": "auto",
            "starts": 1,
            "seed": 0,
            "max_time": None,
        }.items()
    }
    result = gf.fit(model, data, **cost, **options, max_iter=8)
    assert not result.success or np.isfinite(result.cost)
    str(result), result.intervals(pick(0.9))
    trajectory = result.simulate(pick(data), pick(2))
    trajectory.band(), trajectory.fit_percent, trajectory.whiteness
    model.simulate(data, params=pick({"c": pick([1, 2])}))
    model.linearize(pick([0, 0]), pick([0]))
    gf.sensitivity_gradient(
        pick(np.ones((1, 1, 1))),
        pick(np.ones((1, 1, 2))),
        pick(np.ones((2, 1))),
        pick(None),
        pick("auto"),
    )


@pytest.mark.filterwarnings("ignore:.*integrator.s own:RuntimeWarning")
@pytest.mark.filterwarnings("ignore:The warm-up found no initial state from:RuntimeWarning")
@pytest.mark.parametrize("position", range(45))
def test_any_argument_may_be_odd(position):
    outcomes = set()
    for odd in np.random.default_rng(position).permutation(len(ODD))[:16]:
        calls = iter(range(1000))
        try:
            everything(lambda value: ODD[odd] if next(calls) == position else value)  # noqa: B023
            outcomes.add("ran")
        except gf.InputError as error:
            outcomes.add(bool(str(error)))
    assert outcomes <= {"ran", True}


DENIED = """
import ctypes, warnings, greyfit as gf
PR_SET_MDWE, REFUSE_EXEC_GAIN = 65, 1
if ctypes.CDLL(None).prctl(PR_SET_MDWE, REFUSE_EXEC_GAIN, 0, 0, 0) != 0:
    raise SystemExit("no such setting")
model = gf.Model.from_ode(lambda x, u, p: -p.k * x, params={"k": 1}, x0=[1])
print(gf.fit(model, gf.Data(y=[8, 4, 2, 1], dt=1)).params["k"])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="uses prctl")
def test_where_executable_memory_is_denied_models_are_interpreted(backend):
    done = subprocess.run([sys.executable, "-c", DENIED], capture_output=True, text=True)
    if "no such setting" in done.stderr:
        pytest.skip("this kernel cannot deny executable memory")
    assert float(done.stdout) == pytest.approx(np.log(2), rel=1e-5)
    assert done.stderr.count("RuntimeWarning") == (backend != "interpreter")
