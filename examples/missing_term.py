"""Find the cubic spring that a Duffing oscillator's model leaves out, from data with 1% noise."""

import numpy as np

import greyfit as gf

TRUTH = {"k": 1.0, "c": 0.3, "b": 1.0}
CUBIC = 0.8
STATES = {"x": 0.5, "v": 0.0}


def linear(state, u, p):
    x, v = state
    return [v, p.b * u[0] - p.k * x - p.c * v]


def record(seed):
    rng = np.random.default_rng(seed)
    t = 0.05 * np.arange(2000)
    force = 0.3 * np.sin(np.outer(t, rng.uniform(0.2, 2.5, 8)) + rng.uniform(0, 7, 8)).sum(axis=1)
    plant = gf.Model.from_ode(
        linear, params=TRUTH, x0=STATES, residual=lambda x, u, p: [0, -CUBIC * x[0] ** 3]
    )
    y = plant.simulate(gf.Data(u=force, dt=0.05)).y
    return gf.Data(y=y + 0.01 * y.std(axis=0) * rng.normal(size=y.shape), u=force, dt=0.05)


def discover(seed):
    guess = {"k": 1.3, "c": 0.2, "b": 0.8}
    model = gf.Model.from_ode(linear, params=guess, x0=STATES, residual=gf.residuals.Polynomial(3))
    return gf.fit(model, record(seed), penalties=[gf.penalties.L1("auto")])


if __name__ == "__main__":
    print(discover(seed=0))
