"""Against the real python-control and SymPy, and without them."""

import io
import subprocess
import sys

import control
import numpy as np
import pytest
import sympy as sp

import greyfit as gf
from models import DT, build, duffing_data, duffing_model, forcing
from reference import assert_close


def test_a_fitted_model_in_python_control():
    data = duffing_data(100)
    residual = gf.residuals.Polynomial(2, states=1, of=0)
    model = gf.fit(
        duffing_model(
            1.1, hold="linear", substeps=8, residual=residual, output=lambda x, u, p: x + 1e-3 * u
        ),
        data,
    ).model
    system = model.to_control()
    response = control.input_output_response(
        system, data.t, data.u.T, model.x0.value, solve_ivp_kwargs={"rtol": 1e-9, "atol": 1e-11}
    )
    assert_close(response.outputs.T, model.simulate(data).y, 1e-6)
    theirs, ours = (
        system.linearize([0.3, 0.1], [0.2]),
        control.ss(*model.linearize([0.3, 0.1], [0.2])),
    )
    for name in "ABCD":
        assert_close(getattr(theirs, name), getattr(ours, name), 1e-5)


def test_a_linearisation_is_exact():
    a, b, c, d = duffing_model().linearize([2.0, 0.0], [0.0])
    assert_close(a, [[0, 1], [-1.3 - 3 * 0.7 * 4, -0.25]], 1e-15)
    assert (b.tolist(), c.tolist(), d.tolist()) == ([[0], [0.9]], [[1, 0], [0, 1]], [[0], [0]])


def test_a_discrete_model_in_python_control():
    system = build("logistic", params={"r": 3.0}, x0={"n": 0.3}).to_control(dt=2)
    assert (system.dt, system.ninputs, system.state_labels) == (2, 0, ["n"])
    assert system.dynamics(0, [0.5], [], params={"r": 2.0}) == [0.5]


def test_a_model_from_sympy():
    t, k, c = sp.symbols("t k c")
    x, v, force = (sp.Function(name)(t) for name in ("x", "v", "F"))
    friction = (
        c * sp.tanh(v)
        + sp.Piecewise((v**2, v > 0), (0, True))
        + sp.Max(x, 0)
        + sp.Abs(v) * sp.sign(x)
    )
    equations = {
        x: v,
        v: force * sp.exp(-t / 9)
        - k * sp.sin(x)
        - friction / sp.sqrt(1 + x**2)
        + sp.Heaviside(t - 1),
    }
    symbolic = gf.Model.from_sympy(
        equations,
        inputs=[force],
        time=t,
        output=x**2,
        params={k: 2.0, "c": 0.3},
        x0={v: 0.1, x: 0.5},
        substeps=2,
    )

    def rhs(state, u, p, t):
        x, v = state
        friction = p.c * np.tanh(v) + (v**2 if v > 0 else 0) + max(x, 0) + abs(v) * np.sign(x)
        return [
            v,
            u[0] * np.exp(-t / 9)
            - p.k * np.sin(x)
            - friction / np.sqrt(1 + x**2)
            + np.heaviside(t - 1, 0.5),
        ]

    plain = gf.Model.from_ode(
        rhs,
        output=lambda x, u, p: x[0] ** 2,
        params={"k": 2.0, "c": 0.3},
        x0={"x": 0.5, "v": 0.1},
        substeps=2,
    )
    a, b = (
        gf.Problem(model, gf.Data(y=np.zeros(40), u=forcing(40), dt=DT))
        for model in (symbolic, plain)
    )
    assert a.names == b.names
    assert_close(a.value_and_grad(a.start)[1], b.value_and_grad(a.start)[1])
    with pytest.raises(gf.InputError, match="no symbol 'c'"):
        gf.Model.from_sympy(equations, inputs=[force], time=t, params={k: 2.0}, x0=[0, 0])


T, K, LAG = sp.symbols("t k lag")
X, U = sp.Function("x"), sp.Function("u")


@pytest.mark.parametrize("time", [None, T])
@pytest.mark.parametrize(
    ("rate", "message"),
    [
        (U(T - 2) - X(T), r"u\(t - 2\).*give delay="),
        (U(T) - X(T - 1), r"x\(t - 1\).*no delay differential equations"),
        (U(T - LAG), "give delay="),
        (U(K), "not the time"),
        (X(0) - X(T), "not the time"),
        (X(2 * T), "not the time"),
        (U(X(T)), "not the time"),
        (sp.Integral(X(T), T), "an integral"),
        (sp.DiracDelta(T - 1), "jump="),
        (sp.Subs(U(T), T, T - 2), "a substitution or a limit"),
    ],
    ids=str,
)
def test_sympy_refuses_what_it_cannot_honour(rate, message, time):
    options = {"params": {K: 1, LAG: 2}, "x0": [0], "inputs": U(T), "time": time}
    for equations, output in (({X(T): rate}, None), ({X(T): -X(T)}, rate)):
        with pytest.raises(gf.InputError, match=message):
            gf.Model.from_sympy(equations, output=output, **options)


def test_sympy_refuses_a_shifted_state_as_a_key():
    with pytest.raises(gf.InputError, match=r"x\(t - 1\)"):
        gf.Model.from_sympy({X(T - 1): -X(T - 1)}, params={}, x0=[1])


def test_an_experiment_in_sympy():
    options = {"params": {K: 0.5, LAG: 0.3}, "inputs": U(T), "rtol": 1e-10}
    dosed = gf.Model.from_sympy(
        {X(T): -K * X(T)}, x0={X(T): 1 / K}, jump={X(T): X(T) + U(T)}, delay=LAG, **options
    )
    data, t = gf.Data(u=[3, 0, 0], dt=1), np.arange(3)
    expected = 2 * np.exp(-0.5 * t) + 3 * np.exp(-0.5 * (t - 0.3)) * (t > 0)
    assert_close(dosed.simulate(data).x[:, 0], expected, 1e-8)
    resting = gf.Model.from_sympy({X(T): U(T) - K * X(T)}, x0=gf.Steady({X(T): 1}), **options)
    assert resting.simulate(data).x[0, 0] == pytest.approx(6)
    halving = gf.Model.from_sympy({X(T + 1): K * X(T)}, params={K: 0.5}, x0=[4], discrete=True)
    assert halving.simulate(data).x[:, 0].tolist() == [4, 2, 1]


def test_importing_and_fitting_load_no_extra():
    script = """
import sys, greyfit as gf
extras = {"pandas", "matplotlib", "pyarrow", "dask", "sympy", "control", "polars", "tqdm", "scipy"}
gf.fit(gf.Model(lambda x, u, p: p.a * x, params={"a": 1}, x0=[1]), gf.Data(y=[4, 2, 1]))
print(sorted(extras & set(sys.modules)))
"""
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
        == "[]\n"
    )


@pytest.mark.parametrize(
    ("module", "use"),
    [
        ("control", lambda: duffing_model().to_control()),
        ("sympy", lambda: gf.Model.from_sympy({}, params={}, x0=[])),
        ("matplotlib.pyplot", lambda: duffing_model().simulate(duffing_data(5)).plot()),
        ("pandas", lambda: gf.Data.read(io.StringIO("t\n2025-01-01\n"), time="t")),
    ],
)
def test_a_missing_extra_says_how_to_install_it(monkeypatch, module, use):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f"pip install {module.split('.')[0]}"):
        use()


def test_atol_may_be_keyed_by_symbols():
    x, v = sp.symbols("x v")
    equations, data = {x: v, v: -x}, gf.Data(t=[0, 9])
    runs = [
        gf.Model.from_sympy(equations, params={}, x0=[1, 0], atol=atol).simulate(data).x
        for atol in ({v: 0.1, x: 1e-4}, [1e-4, 0.1])
    ]
    np.testing.assert_array_equal(*runs)


def test_joined_systems_keep_their_own_values():
    def gain(k):
        model = gf.Model.from_ode(
            lambda x, u, p: -x, output=lambda x, u, p: np.sum(p.k) * u[0], params={"k": k}, x0=[0]
        )
        return model.to_control(inputs=1)

    def total(system, **params):
        return system.output(0, np.zeros(system.nstates), [1.0], params)[0]

    other = control.nlsys(None, lambda t, x, u, p: p["k"] * u, inputs=1, outputs=1, params={"k": 7})
    two, three, five = gain(2.0), gain([1.0, 2.0]), gain(5.0)
    assert total(control.series(two, five)) == 10
    assert total(two * three + five) == 11
    assert total(control.series(two, other, five)) == 70
    assert total(other * two) == total(two * other) == 14
    assert total(two, k=4) == 4
    assert total(two * five, k=3) == 9
    changed = two.copy()
    changed.params["k"] = 4
    assert (total(changed * five), total(five * changed), total(two)) == (20, 20, 2)
