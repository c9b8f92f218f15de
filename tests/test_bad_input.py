"""Misuse raises an error that names the cause; harmless variety changes nothing."""

import numpy as np
import pytest

import greyfit as gf
from models import duffing_data, duffing_model

Y, U = np.zeros((10, 2)), np.zeros(10)
DATA = gf.Data(y=Y, u=U, dt=0.1)


def spoiled(array, value):
    array = np.array(array, dtype=float)
    array[3] = value
    return array


def problem(step=lambda x, u, p: x, make=gf.Model, **options):
    return gf.Problem(make(step, **{"params": {"mass": 1.0}, "x0": [0, 0]} | options), DATA)


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda: gf.Data(y=Y.T, u=U), r"y looks transposed"),
        (lambda: gf.Data(y=Y, u=U[:-1]), r"y has shape \(10, 2\) but u has shape \(9, 1\).*repeat"),
        (
            lambda: gf.Problem(gf.Model(lambda x, u, p: x, params={}, x0=[0, 0]), gf.Data(y=Y.T)),
            "transposed",
        ),
        (lambda: duffing_model().simulate(gf.Data(u=U[None], dt=1)), "u has shape.*transposed"),
        (lambda: gf.Problem(duffing_model(), gf.Data(y=U, u=U, dt=1)), "2 outputs.*output="),
        (lambda: gf.Data(y=np.zeros((3, 3, 3))), "row for each sample"),
        (lambda: gf.Data(y=[]), "row for each sample"),
        (lambda: gf.Data(y=[[1, 2], [3]]), "y must be real numbers"),
        (lambda: gf.Data(y=Y + 1j), "y must be real numbers.*complex"),
        (lambda: gf.Data(y=["a"]), "y must be real numbers"),
        (lambda: gf.Data(y=Y, u=spoiled(U, np.nan)), "u has NaN at row 3"),
        (lambda: gf.Data(y=Y, u=spoiled(U, np.inf)), "u has inf at row 3"),
        (lambda: gf.Data(y=spoiled(Y, -np.inf)), "y has -inf at row 3"),
        (lambda: gf.Data(y=Y, t=spoiled(range(10), np.nan)), "t has NaN at row 3"),
        (lambda: gf.Data(y=Y, t=spoiled(range(10), 1)), "not decrease, but row 3"),
        (lambda: gf.Data(y=Y, dt=0), "dt must be one positive"),
        (lambda: gf.Data(y=Y, dt=np.nan), "dt must be one positive"),
        (lambda: gf.Data(y=Y, dt=1, t=range(10)), "not both"),
        (lambda: gf.Data(dt=1), "how long"),
        (lambda: gf.Problem(duffing_model(), gf.Data(y=Y, u=U)), "dt or t"),
        (lambda: gf.Problem(duffing_model(), gf.Data(y=Y, dt=1)), "0 inputs"),
        (lambda: gf.Problem(duffing_model(), gf.Data(u=U, dt=1)), "no measured outputs"),
        (lambda: gf.Problem(duffing_model(), gf.Data(y=Y * np.nan, u=U, dt=1)), "all NaN"),
        (
            lambda: gf.Problem(duffing_model(), gf.Data(y=Y, u=U, dt=1, x0=[1])),
            "1 values.*2 states",
        ),
        (lambda: gf.Problem(duffing_model(), gf.Data(y=Y, u=U, dt=1, x0={"z": 1})), "no state 'z'"),
        (lambda: gf.Problem(duffing_model(), Y), "must be a Data"),
        (lambda: gf.Problem(DATA, DATA), "must be a greyfit Model"),
        (lambda: gf.Problem(duffing_model(), DATA, weights=[1, 2, 3]), "weights has shape"),
        (lambda: gf.Problem(duffing_model(), DATA, weights=[1, -2]), "not negative"),
        (lambda: gf.Problem(duffing_model(), DATA, loss="hubert"), "'huber'"),
        (lambda: gf.Param(5, max=1), "5.0, outside its bounds"),
        (lambda: gf.Param([0, 5], min=1), r"entry \[0\].*outside its bounds"),
        (lambda: gf.Param(0, log=True), "above zero"),
        (lambda: gf.Param(1, min=2, max=0), "min <= max"),
        (lambda: gf.Param([1, 2], min=[0, 0, 0]), "min has shape"),
        (lambda: problem(params={"mass": np.nan}), "'mass'.*finite"),
        (lambda: problem(params=[1.0]), "params must be a dict"),
        (lambda: problem(x0=[]), "x0 is empty"),
        (lambda: problem(lambda x, u, p: p.mas * x), "no parameter 'mas'. Did you mean 'mass'"),
        (lambda: problem(lambda x, u, p: p.mas * x, gf.Model.from_callbacks), "no parameter 'mas'"),
        (lambda: problem(lambda x, u, p: [x[0]]), "returned 1 values, but x0 has 2"),
        (lambda: problem(lambda x, u, p: [0, 0, 0], gf.Model.from_callbacks), "returned 3 values"),
        (lambda: problem(lambda t, x: x), r"must take \(x, u, p\)"),
        (lambda: problem(None), "must be a function"),
        (lambda: duffing_model(method="rk5"), "method must be one of"),
        (lambda: duffing_model(hold="foh"), "hold must be one of"),
        (lambda: duffing_model(substeps=0), "substeps"),
        (lambda: duffing_model(substeps=4, rtol=1e-3), "rtol and atol have no effect"),
        (lambda: duffing_model(substeps="auto", rtol=1e-20), "rtol must be from"),
        (lambda: duffing_model(substeps="auto", rtol=np.nan), "rtol"),
        (lambda: duffing_model(substeps="auto", atol=-1), "atol must be"),
        (lambda: duffing_model(substeps="auto", atol=[1, 2, 3]), "each of the 2 states"),
        (lambda: duffing_model(substeps="auto", atol={"x[0]": 1}), "has none for"),
        (lambda: duffing_model(substeps="auto", atol={"speed": 1}), "in atol"),
        (lambda: problem().value([1.0]), r"shape \(3,\) or \(B, 3\) for \[mass"),
        (lambda: problem().value_and_grad([1, 0, 0], "reverse"), "mode must be"),
        (lambda: gf.fit(duffing_model(), DATA, optimizer="newton"), "optimizer must be one of"),
        (lambda: gf.fit(duffing_model(), DATA, max_iter=-1), "max_iter"),
        (lambda: duffing_model().simulate(DATA, warmup=10), "leaves nothing"),
        (lambda: gf.set_threads(0), "threads"),
    ],
)
def test_misuse(misuse, message):
    with pytest.raises(gf.InputError, match=f"(?s){message}"):
        misuse()


def test_an_unknown_back_end(monkeypatch):
    monkeypatch.setenv("GREYFIT_BACKEND", "gpu")
    with pytest.raises(gf.InputError, match="interpreter"):
        problem()


def unaligned(array):
    return np.frombuffer(b"\0" + array.tobytes(), offset=1).reshape(array.shape)


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        unaligned,
        lambda a: a.astype(int),
        lambda a: a.astype(np.float32),
        lambda a: a.astype(">f8"),
        lambda a: np.repeat(a, 2, 0)[::2],
        lambda a: a[::-1].copy()[::-1],
    ],
)
def test_any_layout_or_type_gives_the_same_result(convert):
    source = duffing_data(20)
    y, u, t = np.round(3 * source.y), np.round(source.u), np.arange(20.0) ** 2
    v = np.array([[1.0, 0, 0], [2, 1, 1]])
    model = gf.Model(
        lambda x, u, p, t: [x[1] / 2 + u[0], p.a * np.sin(t)], params={"a": 1}, x0=[0, 0]
    )
    clean = gf.Problem(model, gf.Data(y=y, u=u, t=t))
    other = gf.Problem(model, gf.Data(y=convert(y), u=convert(u), t=convert(t)))
    np.testing.assert_equal(other.value_and_grad(convert(v)), clean.value_and_grad(v))
    np.testing.assert_equal(other.value_and_grad(convert(v[1])), clean.value_and_grad(v[1]))


def test_a_record_keeps_its_values_when_the_buffer_is_reused():
    y = np.ones(5)
    data = gf.Data(y=y)
    y[:] = 2
    assert (data.y == 1).all()


def test_an_argument_with_a_default_does_not_get_the_time():
    model = gf.Model(lambda x, u, p, gain=3.0: gain * x, params={}, x0=[1.0])
    assert model.simulate(gf.Data(t=[0, 1, 2])).x[:, 0].tolist() == [1, 3, 9]


def test_named_channels_in_another_order():
    frame = pytest.importorskip("pandas").DataFrame(
        {"a": [1, 2, 4], "b": [3, 1, 2], "y": [0, 1, 2]}
    )
    right, swapped = (
        gf.Data.from_frame(frame, inputs=inputs, outputs="y") for inputs in (["a", "b"], ["b", "a"])
    )
    model = gf.Model(lambda x, u, p: [p.k * u[0] + u[1]], params={"k": 1}, x0=[0])
    with pytest.raises(gf.InputError, match=r"inputs \['b', 'a'\], but record 0"):
        gf.fit(model, [right, swapped])
    with pytest.raises(gf.InputError, match=r"was fitted to \['a', 'b'\]"):
        gf.fit(model, right).simulate(swapped)


def test_one_of_many_data_sets_has_nothing_measured():
    model = gf.Model(lambda x, u, p: p.k * x, params={"k": 1}, x0=[1])
    with pytest.raises(gf.InputError, match="nothing was measured in data set 1"):
        gf.fit_each(model, [gf.Data(y=[1, 2, 4]), gf.Data(y=[np.nan] * 3)])
