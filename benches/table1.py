"""The paper's Table 1: the time of a satellite's gradient, by recursion and in closed form."""

import timeit
from collections.abc import Callable
from typing import Any

import numpy as np

import greyfit as gf
from benches import hardware
from benches.workloads import Array

INERTIA, SPIN, DT = np.array([0.0403, 0.0404, 0.0080]), np.array([3e-3, -2e-3, 4e-3]), 0.1
SHORT, LONG = (50, 100, 150, 200, 250), (10**3, 10**4, 10**5, 10**6)


def step(rate: Any, torque: Any, inertia: Any) -> Any:
    return rate + DT * (torque - np.cross(rate, inertia * rate)) / inertia


def jacobians(rate: Array, torque: Array, inertia: Array) -> tuple[Array, Array]:
    """Of the step, for the rate and for the inertia. `np.cross(I, a)` is the matrix of a ×."""
    spin, momentum = np.cross(np.eye(3), rate), np.cross(np.eye(3), inertia * rate)
    change = step(rate, torque, inertia) - rate
    jac_x = np.eye(3) + DT * (momentum - spin * inertia) / inertia[:, None]
    return jac_x, -(DT * spin * rate + np.diag(change)) / inertia[:, None]


def closed_form(inertia: Array, torque: Array, y: Array) -> Array:
    """Σ_k ρ_kᵀ Σ_τ (J_k ⋯ J_τ+1) B_τ, with every chain multiplied out afresh: O(T³)."""
    rates = [SPIN]
    for row in torque[:-1]:
        rates.append(step(rates[-1], row, inertia))
    slopes = [jacobians(rate, row, inertia) for rate, row in zip(rates, torque, strict=True)]

    def chain(first: int, end: int) -> Array:
        product = np.eye(3)
        for jac_x, _ in slopes[first:end]:
            product = jac_x @ product
        return product

    gradient = np.zeros(6)
    for k, rho in enumerate(2 * (np.array(rates) - y)):
        for tau in range(k):
            gradient[:3] += rho @ chain(tau + 1, k) @ slopes[tau][1]
        gradient[3:] += rho @ chain(0, k)
    return gradient


def contenders(steps: int) -> tuple[gf.Problem, Callable[[], Array]]:
    torque = np.random.default_rng(0).normal(0, 1e-7, (steps + 1, 3))

    def model(inertia: Array) -> gf.Model:
        return gf.Model(lambda x, u, p: step(x, u, p.I), params={"I": inertia}, x0=SPIN)

    y, guess = model(INERTIA).simulate(gf.Data(u=torque)).y, INERTIA * [1.02, 0.97, 1.05]
    return gf.Problem(model(guess), gf.Data(y=y, u=torque)), lambda: closed_form(guess, torque, y)


def main() -> None:
    from benches import figures

    print(
        hardware.describe(),
        "\n\n| T | recursion | closed form | relative difference |\n|--:|--:|--:|--:|",
    )
    fast, slow = [], []
    for steps in SHORT + LONG:
        problem, baseline = contenders(steps)
        v = problem.start
        cost, gradient = problem.value_and_grad(v, "forward")
        assert np.isfinite(cost)
        calls = max(10**5 // steps, 1)
        timer = timeit.Timer(lambda: problem.value_and_grad(v, "forward"))  # noqa: B023
        fast.append(min(timer.repeat(15, calls)) / calls)
        cells = "| |"
        if steps in SHORT:
            start = timeit.default_timer()
            difference = np.abs(baseline() - gradient).max() / np.abs(gradient).max()
            slow.append(timeit.default_timer() - start)
            if not difference < 1e-10:
                raise SystemExit(f"the gradients differ by {difference:.1e} at T = {steps}")
            cells = f"{slow[-1]:.3g} s | {difference:.0e} |"
        print(f"| {steps:,} | {1e6 * fast[-1]:,.1f} µs | {cells}")
    figure, ax = figures.panels(1, 1)
    ax.loglog(SHORT, slow, "s-", label="closed form")
    ax.loglog(SHORT + LONG, fast, "o-", label="forward recursion")
    ax.set(xlabel="T", ylabel="seconds per gradient")
    ax.legend()
    figures.save(figure, "table1")


if __name__ == "__main__":
    main()
