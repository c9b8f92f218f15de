"""Fit the inertia of a simulated satellite to 10,000 steps of noisy rate measurements."""

import numpy as np

import greyfit as gf

INERTIA = [0.0403, 0.0404, 0.0080]  # kg m²
STEPS, DT = 10_000, 0.1


def euler_equations(rate, torque, p):
    return (torque - np.cross(rate, p.inertia * rate)) / p.inertia


rng = np.random.default_rng(0)
torque = rng.normal(0, 1e-5, (STEPS + 1, 3))
truth = gf.Model.from_ode(euler_equations, params={"inertia": INERTIA}, x0=[0.002, -0.001, 0.003])
rates = truth.simulate(gf.Data(u=torque, dt=DT)).y + rng.normal(0, 1e-4, (STEPS + 1, 3))

guess = {"inertia": gf.Param([0.05, 0.03, 0.01], log=True)}
model = gf.Model.from_ode(euler_equations, params=guess, x0=rates[0])
result = gf.fit(model, gf.Data(y=rates, u=torque, dt=DT))
print(result)
print(f"\ntrue inertia: {INERTIA}")
