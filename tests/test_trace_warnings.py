"""Likely misunderstandings are named, and ordinary models get no warning."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

import greyfit as gf

pytestmark = pytest.mark.filterwarnings("error")

DATA = gf.Data(u=np.ones(4), dt=0.1)
GAIN, CALLS = 2.0, 0
WEIGHTS, LARGE = np.ones(2), np.ones(100_000)
PLANT = SimpleNamespace(mass=1.0, colour="red")


def model_of(step):
    return gf.Model(step, params={"k": 0.5}, x0=[1.0])


def ode_of(rhs):
    return gf.Model.from_ode(rhs, params={"k": 0.5}, x0=[1.0])


def last(model):
    return model.simulate(DATA).x[-1, 0]


@pytest.mark.parametrize("make", [model_of, ode_of])
def test_the_order_of_odeint(make):
    with pytest.warns(RuntimeWarning, match=r"\(y, t, p\).*odeint.*\(x, u, p, t\)") as caught:
        make(lambda y, t, p: -y)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("make", [model_of, ode_of])
def test_a_fourth_argument_named_dt(make):
    with pytest.warns(RuntimeWarning, match="named dt, but it gets the time") as caught:
        make(lambda x, u, p, dt: x - dt * x)
    assert len(caught) == 1


def floored(x, u, p):
    if x[0] < 0:
        x[0] = 0
    return -p.k * x


def test_a_right_hand_side_that_assigns_to_x():
    model = ode_of(floored)
    with pytest.warns(RuntimeWarning, match="(?s)assigns to x.*jump=.*def floored") as caught:
        last(model)
    assert len(caught) == 1
    last(model)


def reads(x, u, p):
    return GAIN * x * WEIGHTS[0] * LARGE[7] / PLANT.mass


CHANGES = {
    "GAIN": lambda patch: patch.setitem(globals(), "GAIN", 4.0),
    "WEIGHTS": lambda patch: WEIGHTS.fill(2.0),
    "LARGE": lambda patch: LARGE.put(7, 2.0),
    "PLANT.mass": lambda patch: patch.setattr(PLANT, "mass", 0.5),
}


@pytest.fixture(params=CHANGES)
def doubling(request, monkeypatch):
    """The name of something that `reads` reads, and a change of it that doubles the result."""
    yield request.param, lambda: CHANGES[request.param](monkeypatch)
    WEIGHTS.fill(1.0)
    LARGE.fill(1.0)


def test_a_change_before_the_model_meets_data(doubling):
    (name, change), model = doubling, model_of(reads)
    change()
    with pytest.warns(RuntimeWarning, match=f"(?s)^{name} has changed.*has now.*return GAIN"):
        assert last(model) == 4.0**3


def test_a_change_afterwards_is_named_once(doubling):
    (name, change), model = doubling, model_of(reads)
    last(model)
    change()
    with pytest.warns(RuntimeWarning, match=f"^{name} has changed.*keeps the value"):
        assert last(model) == 2.0**3
    assert last(model) == 2.0**3


def test_a_change_within_a_frame():
    constants = pytest.importorskip("pandas").DataFrame({"gain": [2.0]})
    model = model_of(lambda x, u, p: constants.loc[0, "gain"] * x)
    last(model)
    constants.loc[0, "gain"] = 3.0
    with pytest.warns(RuntimeWarning, match=r"^constants has changed"):
        last(model)


def test_models_made_in_a_loop_share_its_variable():
    models = [model_of(lambda x, u, p: rate * x) for rate in (1.0, 2.0)]  # noqa: B023
    with pytest.warns(RuntimeWarning, match=r"^rate has changed"):
        last(models[0])
    last(models[1])


def test_a_change_that_does_not_matter(monkeypatch):
    model = model_of(reads)
    last(model)
    monkeypatch.setattr(PLANT, "colour", "blue")
    monkeypatch.setitem(globals(), "WEIGHTS", np.array([1.0, 5.0]))
    last(model)


def test_a_function_that_the_user_calls_too():
    log, out = [], np.zeros(1)

    def step(x, u, p):
        global CALLS
        CALLS += 1
        log.append(x[0])
        out[0] = p.k * x[0]
        return out

    model = model_of(step)
    for _ in range(2):
        step(np.ones(1), np.ones(1), SimpleNamespace(k=3.0))
        assert last(model) == 0.5**3


def rebinds(x, u, p):
    x = np.maximum(x, 0)
    x *= -p.k
    return x


@pytest.mark.parametrize(
    ("make", "function"),
    [
        (model_of, floored),
        (model_of, lambda x, u, p, dt=0.1: x - dt * x),
        (ode_of, rebinds),
        (ode_of, reads),
        (ode_of, lambda y, u, p, t: [math.sin(t) - y[0]]),
        (ode_of, lambda state, T, p, time: T - state),
    ],
)
def test_ordinary_models_give_none(make, function):
    model = make(function)
    assert last(model) == last(model)
