"""Integrators, holds and the choice of substeps, against closed forms and SciPy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import greyfit as gf
from greyfit._engine import forcing
from models import build, van_der_pol
from reference import assert_close

EVEN = np.linspace(1.0, 3.0, 9)
UNEVEN = np.array([1.0, 1.1, 1.5, 1.6, 2.2, 2.3, 2.35, 2.8, 3.0])


def decay(rate=1.0, **options):
    return build("decay", params={"k": rate}, **options)


@pytest.mark.parametrize("t", [EVEN, UNEVEN])
def test_euler_and_rk4_are_their_textbook_polynomials(t):
    z = -np.diff(t) / 3
    for method, factor in (("euler", 1 + z), ("rk4", 1 + z + z**2 / 2 + z**3 / 6 + z**4 / 24)):
        x = decay(method=method, substeps=3).simulate(gf.Data(t=t)).x[1:, 0]
        assert_close(x, np.cumprod(factor**3), 1e-14)


@pytest.mark.parametrize("rows", [2, 3, 4, 5, 9])
@pytest.mark.parametrize("t", [EVEN, UNEVEN])
@pytest.mark.parametrize(("hold", "degree"), [("linear", 1), ("cubic", 3)])
def test_a_hold_reproduces_polynomials_up_to_both_ends(backend, t, hold, degree, rows):
    t = t[:rows]
    u = np.polynomial.Polynomial([0.3, -1.0, 0.7, 0.4][: min(degree + 1, rows)])
    model = gf.Model.from_ode(
        lambda x, u, p, t: [u[1], t], params={}, x0=[0, 0], hold=hold, substeps=2
    )
    x = model.simulate(gf.Data(u=np.column_stack([t, u(t)]), t=t)).x
    assert_close(x, np.column_stack([u.integ(lbnd=t[0])(t), (t**2 - t[0] ** 2) / 2]), 1e-13)


def test_the_cubic_hold_is_centred():
    u = np.random.default_rng(0).normal(size=12)
    model = gf.Model.from_ode(lambda x, u, p: u, params={}, x0=[0], hold="cubic", substeps=1)
    steps = np.diff(model.simulate(gf.Data(u=u, dt=1)).x[:, 0])
    assert_close(steps[1:-1], np.convolve(u, [-1, 13, 13, -1], "valid") / 24, 1e-13)


def test_the_zero_hold_keeps_each_sample_until_the_next():
    u = np.random.default_rng(0).normal(size=9)
    model = gf.Model.from_ode(lambda x, u, p: u, params={}, x0=[0])
    assert_close(
        np.diff(model.simulate(gf.Data(u=u, t=UNEVEN)).x[:, 0]), u[:-1] * np.diff(UNEVEN), 1e-13
    )


def test_automatic_substeps_match_scipy():
    t = np.linspace(0, 20, 21)
    exact = solve_ivp(
        lambda t, x: van_der_pol(x, None, None), (0, 20), [2, 0], t_eval=t, rtol=1e-11, atol=1e-12
    )
    model = build("van der pol")
    assert_close(model.simulate(gf.Data(t=t)).x, exact.y.T, 2e-5)


def test_automatic_substeps_see_the_end_of_a_long_record():
    u = np.where(np.arange(70_000) < 69_990, 1e-6, 1.0)
    model = gf.Model.from_ode(lambda x, u, p: -u * x, params={}, x0=[1.0])
    assert model.simulate(gf.Data(u=u, dt=1)).x[-1, 0] == pytest.approx(
        np.exp(-u[:-1].sum()), rel=1e-4
    )


def test_a_fit_checks_the_substeps_again_at_the_solution():
    # One substep is plenty at the start, and would bias the rate by several percent at the end.
    t = np.arange(12.0)
    data = gf.Data(y=np.exp(-1.5 * t), t=t)
    assert abs(gf.fit(decay(0.01, substeps=1), data).params["k"] - 1.5) > 0.02
    result = gf.fit(decay(0.01), data)
    assert result.success
    assert result.params["k"] == pytest.approx(1.5, rel=1e-6)


def test_too_few_substeps_are_never_silent():
    model = build("rotation", method="euler")
    with pytest.warns(RuntimeWarning, match="integration error"):
        model.simulate(gf.Data(t=[0, 1, 2]))
    t = np.arange(6.0)
    result = gf.fit(model, gf.Data(y=np.column_stack([np.cos(3 * t), -np.sin(3 * t)]), t=t))
    assert "substeps" in result.message


@pytest.mark.parametrize("periods", [4, 28])
def test_automatic_substeps_do_not_alias_a_forcing(periods):
    w, t = 2 * np.pi * periods, np.arange(30.0)
    model = gf.Model.from_ode(lambda x, u, p, t: [p.a * np.cos(w * t)], params={"a": 1}, x0=[1])
    assert_close(model.simulate(gf.Data(t=t)).y[:, 0], 1 + np.sin(w * t) / w, 1e-5)


@pytest.mark.filterwarnings("ignore:With 1024 substeps")
def test_automatic_substeps_see_a_pulse_between_samples():
    def dosed(x, u, p, t):
        return [p.rate if 8.25 < t < 8.75 else 0.0]

    run = gf.Model.from_ode(dosed, params={"rate": 2}, x0=[0]).simulate(gf.Data(t=[0, 4, 8, 12]))
    assert run.y[:, 0] == pytest.approx([0, 0, 0, 1], abs=0.01)


def test_a_forcing_is_scanned_again_only_when_its_shape_changes(monkeypatch):
    scans, scan = [], forcing._scan
    monkeypatch.setattr(forcing, "_scan", lambda *given: scans.append(1) or scan(*given))
    t = np.arange(30.0)

    def driven(k, amplitude, periods):
        params = {"k": k, "a": amplitude, "w": gf.Param(2 * np.pi * periods, fixed=True)}
        rhs = lambda x, u, p, t: p.a * np.sin(p.w * t) - p.k * x  # noqa: E731
        return gf.Model.from_ode(rhs, params=params, x0=[1.0])

    def exact(periods):
        w = 2 * np.pi * periods
        return np.exp(-0.3 * t) + 5 * w * (np.exp(-0.3 * t) - 1) / (0.09 + w**2)

    result = gf.fit(driven(0.4, 4.0, 2), gf.Data(y=exact(2), t=t))
    assert_close(result.simulate(gf.Data(t=t)).y[:, 0], exact(2), 1e-5)
    assert len(scans) == 1
    # The grid of the slower forcing would alias this one, and miss by 0.05.
    assert_close(driven(0.3, 5.0, 16).simulate(gf.Data(t=t)).y[:, 0], exact(16), 1e-3)
    assert len(scans) == 2
