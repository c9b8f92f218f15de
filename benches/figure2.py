"""The paper's Figure 2: the logistic map from θ ≈ 3.95, with and without the state barrier.

Algorithm 1 runs as printed: the whole horizon, exact gradients and no safeguard. The paper names
neither the update nor its step, so three common ones run, with steps chosen beforehand. They work
in decimal numbers, which can hold a gradient of 10^2500.
"""

from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np

import greyfit as gf
from benches import figures
from benches.workloads import Array

TRUTH, START, STEPS, RUNS, ITERATIONS = 3.5, 3.95, 10_000, 50, 200
BARRIER = gf.penalties.StateBarrier(0, 1, weight=10, sharpness=100)
Update = Callable[[Decimal], Decimal]


def logistic(theta: float, x0: float) -> gf.Model:
    return gf.Model(
        lambda x, u, p: p.theta * x * (1 - x),
        params={"theta": theta},
        x0=gf.Param([x0], fixed=True),
    )


def adam() -> Update:
    mean, square, count = Decimal(0), Decimal(0), 0
    b1, b2 = Decimal("0.9"), Decimal("0.999")

    def update(gradient: Decimal) -> Decimal:
        nonlocal mean, square, count
        mean, square, count = (
            b1 * mean + (1 - b1) * gradient,
            b2 * square + (1 - b2) * gradient**2,
            count + 1,
        )
        return mean / (1 - b1**count) / ((square / (1 - b2**count)).sqrt() + Decimal("1e-8")) / 100

    return update


UPDATES: dict[str, Callable[[], Update]] = {
    "gradient descent, step 1e-5": lambda: lambda gradient: gradient / 10**5,
    "sign descent, step 0.01": lambda: lambda gradient: gradient.compare(0) / 100,
    "Adam, step 0.01": adam,
}


def algorithm_one(problem: gf.Problem, update: Update) -> Array:
    """θ and log10 |gradient| at each iteration; NaN once the trajectory has escaped."""
    path, theta = np.full((ITERATIONS, 2), np.nan), problem.start
    for row in path:
        if not np.isfinite(problem.value(theta)):
            break
        wide = problem._problem.wide_gradient(theta)
        row[:] = theta[0], wide.log10_norm()
        theta = theta - float(update(Decimal(wide.values[0]) * Decimal(2) ** wide.exponent))
    return path


def as_printed() -> None:
    rng = np.random.default_rng(0)
    starts = list(zip(rng.uniform(0, 1, RUNS), rng.normal(START, 1e-2, RUNS), strict=True))
    clock = gf.Data(t=np.arange(STEPS + 1))
    records = [gf.Data(y=logistic(TRUTH, x0).simulate(clock).y) for x0, _ in starts]
    figure, axes = figures.panels(2, 2, sharex=True, sharey="row")
    print(
        "| update | barrier | within 0.05 of 3.5 | escaped | median last θ of the rest "
        "|\n|---|---|--:|--:|--:|"
    )
    for index, (name, make) in enumerate(UPDATES.items()):
        for label, penalties, color in (("no", [], "C3"), ("yes", [BARRIER], "C0")):
            problems = [
                gf.Problem(logistic(theta, x0), data, penalties=penalties)
                for (x0, theta), data in zip(starts, records, strict=True)
            ]
            paths = np.array([algorithm_one(problem, make()) for problem in problems])
            last = paths[:, -1, 0]
            median = f"{np.nanmedian(last):.3f}" if np.isfinite(last).any() else ""
            print(
                f"| {name} | {label} | {np.sum(abs(last - TRUTH) < 0.05)} | {np.isnan(last).sum()} "
                f"| {median} |"
            )
            for row in range(2 if index else 0):
                ax = axes[row, index - 1]
                ax.plot(paths[:, :, row].T, color=color, lw=0.5, alpha=0.35)
                ax.plot([], color=color, label=f"barrier: {label}")
        if index:
            axes[0, index - 1].set(title=name, ylabel="θ")
            axes[0, index - 1].axhline(TRUTH, color="k", ls="--", lw=0.8)
            axes[1, index - 1].set(xlabel="iteration", ylabel="log10 |gradient|")
    axes[0, 1].legend(loc="center right")
    figures.save(figure, "figure2")


def near_the_edge(truth: float = 3.98, noise: float = 0.05, repeats: int = 200) -> None:
    """Short noisy records of a map close to θ = 4, beyond which almost every trajectory escapes."""
    print(f"\nθ = {truth}, five records of three steps, noise {noise}, {repeats} repeats")
    print("\n| barrier | estimates above 4 | mean θ |\n|---|--:|--:|")
    rng = np.random.default_rng(0)

    def record(x0: float) -> gf.Data:
        y = logistic(truth, x0).simulate(gf.Data(t=np.arange(4))).y
        return gf.Data(y=y + noise * rng.normal(size=y.shape), x0=gf.Param([x0], fixed=True))

    sets = [[record(x0) for x0 in rng.uniform(0.1, 0.9, 5)] for _ in range(repeats)]
    options: dict[str, Any] = {"no": [], "yes": [BARRIER]}
    for label, penalties in options.items():
        found = np.array(
            [gf.fit(logistic(3.8, 0.5), data, penalties=penalties).params["theta"] for data in sets]
        )
        print(f"| {label} | {np.sum(found > 4)} | {found.mean():.3f} |")


if __name__ == "__main__":
    as_printed()
    near_the_edge()
