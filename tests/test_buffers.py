"""`sensitivity_gradient`, and models of callbacks on top of it."""

import math

import numpy as np
import pytest

import greyfit as gf
from models import SINE_MAP as PARAMS
from models import forcing, sine_map_jacobians, untraceable_sine_map
from models import sine_map as complex_capable
from reference import assert_close, assert_gradients, complex_step, errors_of, rollout, unpack


def random_buffers(rng, batch, steps, nx, n_params):
    shapes = [(steps, nx, nx), (steps, nx, n_params), (steps + 1, nx), (steps + 1, n_params)]
    jac_x, *others = (rng.normal(size=(*batch, *shape)) for shape in shapes)
    return [jac_x / math.sqrt(nx), *others]


def linear_cost_gradient(jac_x, jac_p, rho, varrho):
    def cost(v):
        theta, x = np.split(v, [jac_p.shape[-1]])
        total = rho[0] @ x + varrho.sum(0) @ theta
        for a, b, weights in zip(jac_x, jac_p, rho[1:], strict=True):
            x = a @ x + b @ theta
            total += weights @ x
        return total

    return complex_step(cost, np.zeros(jac_p.shape[-1] + jac_x.shape[-1]))


@pytest.mark.parametrize("mode", ["forward", "adjoint", "auto"])
@pytest.mark.parametrize("sizes", [(0, 2, 3), (1, 1, 1), (30, 3, 0), (20, 7, 13), (4, 70, 300)])
def test_buffer_gradient(mode, sizes):
    buffers = random_buffers(np.random.default_rng(0), (3,), *sizes)
    batched = np.concatenate(gf.sensitivity_gradient(*buffers, mode=mode), axis=-1)
    member = [buffer[1] for buffer in buffers]
    assert_close(batched[1], linear_cost_gradient(*member))
    np.testing.assert_array_equal(
        np.concatenate(gf.sensitivity_gradient(*member, mode=mode)), batched[1]
    )
    bare = np.concatenate(gf.sensitivity_gradient(*member[:3], mode=mode))
    assert_close(bare, linear_cost_gradient(*member[:3], 0 * member[3]))


def test_buffers_in_any_layout():
    buffers = [b.astype(np.float32) for b in random_buffers(np.random.default_rng(1), (), 9, 3, 2)]
    clean = gf.sensitivity_gradient(*(b.astype(float) for b in buffers))
    for convert in (np.asfortranarray, np.ndarray.tolist, lambda b: np.repeat(b, 2, 0)[::2]):
        np.testing.assert_equal(gf.sensitivity_gradient(*map(convert, buffers)), clean)


@pytest.mark.parametrize(("index", "name"), list(enumerate(["jac_x", "jac_p", "rho", "varrho"])))
def test_a_buffer_of_the_wrong_shape_is_named(index, name):
    buffers = random_buffers(np.random.default_rng(0), (), 5, 3, 2)
    buffers[index] = buffers[index][:, 1:]
    with pytest.raises(gf.InputError, match=f"^{name} must have shape"):
        gf.sensitivity_gradient(*buffers)


def record(rows=25):
    p, _ = unpack(PARAMS, np.array([0.7, 0.4, 0.45]))
    return gf.Data(y=rollout(untraceable_sine_map, p, [0.2, 0.1], forcing(rows)), u=forcing(rows))


@pytest.mark.parametrize(("given", "tolerance"), [(sine_map_jacobians, 1e-10), (None, 1e-7)])
def test_callback_gradients(given, tolerance):
    data = record()
    model = gf.Model.from_callbacks(
        untraceable_sine_map, params=PARAMS, x0=[0.5, 0.4], jacobians=given
    )
    problem = gf.Problem(model, data)
    assert_gradients(
        problem, problem.start, errors_of(complex_capable, PARAMS, data.u, data.y), tolerance
    )


def test_callbacks_match_the_traced_model_with_all_options():
    data = record()
    y = data.y[:, :1] ** 2
    y[3] = np.nan
    options = {
        "params": PARAMS | {"a": gf.Param(0.8, fixed=True)},
        "x0": [gf.Param(0.5, fixed=True), 0.4],
        "output": lambda x, u, p, t: p.b[1] * x[0] ** 2 + t / 100,
    }
    records = [gf.Data(y=y, u=data.u), gf.Data(y=y[:9], u=data.u[:9], dt=2, x0=[0.1, 0.2])]
    called, traced = (
        gf.Problem(model, records, loss=gf.losses.Huber(0.3), weights=2.0)
        for model in (
            gf.Model.from_callbacks(untraceable_sine_map, jacobians=sine_map_jacobians, **options),
            gf.Model(complex_capable, **options),
        )
    )
    assert_close(
        called.value_and_grad(called.start)[1], traced.value_and_grad(called.start)[1], 1e-8
    )
    assert_close(called.jacobian(called.start), traced.jacobian(called.start), 1e-8)


def test_a_fit_by_finite_differences_says_so_and_stays_within_bounds():
    seen = []

    def watched(x, u, p):
        seen.append(p.a)
        return untraceable_sine_map(x, u, p)

    params = PARAMS | {"a": gf.Param(0.8, min=0.75, max=0.8)}
    result = gf.fit(gf.Model.from_callbacks(watched, params=params, x0=[0.5, 0.4]), record())
    assert result.success
    assert result.params["a"] == 0.75
    assert (min(seen), max(seen)) == (0.75, 0.8)
    assert "finite differences" in str(result)


def test_the_check_of_jacobians_names_the_wrong_entry():
    def wrong(x, u, p):
        jac_x, jac_p = sine_map_jacobians(x, u, p)
        jac_p[1][2] *= 1.01
        return jac_x, jac_p

    def problem(given):
        model = gf.Model.from_callbacks(
            untraceable_sine_map,
            params=PARAMS,
            x0={"q": 0.5, "w": 0.4},
            jacobians=given,
            check_jacobians=True,
        )
        return gf.Problem(model, record())

    problem(sine_map_jacobians)
    with pytest.raises(gf.InputError, match=r"next w with respect to b\[1\] at row 0"):
        problem(wrong)


def test_overflow_in_a_callback_is_divergence():
    model = gf.Model.from_callbacks(
        lambda x, u, p: [math.exp(p.a * x[0])], params={"a": 1.0}, x0=[1.0]
    )
    problem = gf.Problem(model, gf.Data(y=np.zeros(9)))
    assert problem.value_and_grad(problem.start)[0] == np.inf
