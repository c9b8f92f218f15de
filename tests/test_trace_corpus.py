"""Each function of the corpus compiles to what it does in Python, or is refused with its line."""

import importlib
import importlib.util
import pkgutil
import re
import sys
from argparse import Namespace
from collections import deque
from functools import partial
from queue import Queue
from types import FunctionType, MethodType, ModuleType, SimpleNamespace

import numpy as np
import pytest

import corpus
import greyfit as gf

NEEDS = {"jitted": "numba", "frames": "pandas"}
for _module in pkgutil.iter_modules(corpus.__path__):
    if importlib.util.find_spec(NEEDS.get(_module.name, "numpy")):
        importlib.import_module(f"corpus.{_module.name}")

pytestmark = pytest.mark.filterwarnings("ignore:the matrix subclass")

PARAMS = {"k": 1.3, "c": 0.4, "w": np.array([0.5, 1.0, 1.7, 0.9, -0.6, 0.3])}
ROWS = 40


def home(function):
    return sys.modules[getattr(function, "func", function).__module__]


def each(cases):
    def name(function):
        function = getattr(function, "func", function)
        own = getattr(function, "__qualname__", type(function).__name__)
        return f"{home(function).__name__}.{own.rpartition('>.')[2]}".removeprefix("corpus.")

    return pytest.mark.parametrize("case", cases, ids=[name(case.function) for case in cases])


def contents(value, seen):
    """The identity of everything that the corpus holds, and the bytes of its arrays."""
    if id(value) in seen:
        return id(value)
    seen[id(value)] = value
    parts = []
    if isinstance(value, np.ndarray):
        parts = [contents(part, seen) for part in value.flat] if value.dtype == object else []
        return id(value), value.tobytes(), value.flags.writeable, parts
    if type(value).__module__.startswith("pandas") and hasattr(value, "to_csv"):
        return id(value), value.to_csv()
    if isinstance(value, dict):
        parts = [part for item in value.items() if item[0] != "__builtins__" for part in item]
    elif isinstance(value, list | tuple | deque | set):
        parts = [] if value is corpus.CASES else list(value)[-100:]
    elif isinstance(value, MethodType):
        parts = [value.__self__]
    elif isinstance(value, partial):
        parts = [value.func, value.args, value.keywords]
    elif isinstance(value, FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        own = [value.__code__, value.__defaults__, vars(value), *cells]
        parts = own if value.__module__.startswith("corpus") else []
    else:
        kind = value if isinstance(value, type) else type(value)
        owner = value.__name__ if isinstance(value, ModuleType) else kind.__module__
        if isinstance(value, SimpleNamespace | Namespace | Queue) or owner.startswith("corpus"):
            members = getattr(value, "__dict__", {})
            parts = [v for name, v in members.items() if not name.startswith("__")]
    return id(value), [contents(part, seen) for part in parts]


def started(case):
    """A model with the function as its output, whose states follow its further inputs. It has met
    only a quiet record, so that the check along that cannot stand in for a right trace."""
    model = gf.Model(
        lambda x, u, p: u[2:] + 0.2 * x,
        output=case.function,
        params=PARAMS,
        x0=gf.Param(np.linspace(0.1, 0.2, case.states)),
    )
    roots, alive = (case.function, home(case.function)), {}
    before = contents(roots, alive)
    try:
        run = model.simulate(gf.Data(u=np.full((3, 2 + case.states), 0.1), dt=0.1))
    finally:
        assert contents(roots, {}) == before, "the user's objects have changed"
    return model, run.y.shape[1]


def in_python(function, v, u, times):
    p, x, rows = SimpleNamespace(k=float(v[0]), c=float(v[1]), w=v[2:8]), v[8:], []

    def flat(value):
        is_nest = isinstance(value, list | tuple)
        return np.concatenate(list(map(flat, value))) if is_nest else np.ravel(value).astype(float)

    for inputs, t in zip(u, times.tolist(), strict=True):
        rows.append(flat(function(x.copy(), inputs.copy(), p, t)))
        x = inputs[2:] + 0.2 * x
    return np.concatenate(rows)


@each([case for case in corpus.CASES if case.advice is None])
def test_values_and_gradients_are_those_of_python(case):
    model, n_outputs = started(case)
    rng = np.random.default_rng(0)
    u, times = rng.uniform(-2.4, 2.4, (ROWS, 2 + case.states)), np.sort(rng.uniform(0, 10, ROWS))
    problem = gf.Problem(model, gf.Data(y=np.zeros((ROWS, n_outputs)), u=u, t=times))
    v = problem.start * rng.uniform(0.5, 1.5, len(problem.start))
    plain = partial(in_python, case.function, u=u, times=times)
    expected = plain(v)
    np.testing.assert_allclose(problem.residuals(v), expected, rtol=1e-9, atol=1e-11)

    # No random point is so near a kink or a jump that these differences cross it.
    step = 1e-7 * rng.normal(size=len(v))
    terms = expected * (plain(v + step) - plain(v - step))
    noise = 1e-5 * np.abs(terms).sum() + 1e-14 * expected @ expected
    for mode in ("forward", "adjoint") if case.states < corpus.LONG else ("adjoint",):
        assert problem.value_and_grad(v, mode)[1] @ step == pytest.approx(terms.sum(), abs=noise)


@each([case for case in corpus.CASES if case.advice is not None])
def test_a_refusal_names_the_line(case):
    with pytest.raises(gf.TraceError, match=case.advice) as error:
        started(case)
    file = re.escape(home(case.function).__file__)
    assert re.search(rf'File "{file}", line \d+\n.*# refused$', str(error.value), re.MULTILINE)


def test_the_corpus_is_large():
    assert len(corpus.CASES) >= 200
