"""The bias of fits to disturbed plants, and how often their 95% intervals cover the truth."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from types import SimpleNamespace

import numpy as np

import greyfit as gf
from benches.tabulate import section

ROWS, DT, SUBSTEPS = 4000, 0.05, 10


def van_der_pol(x, u, p):
    return [x[1], p.mu * (1 - x[0] ** 2) * x[1] - p.w * x[0]]


def lag(x, u, p):
    return [p.b * u[0] - p.a * x[0]]


def oscillator(x, u, p):
    return [x[1], -p.k * x[0] - p.c * x[1]]


# The rates, the truth, the start, x0, the disturbance, the sensor's noise and the controller's
# gain.
PLANTS = {
    "Van der Pol": (van_der_pol, {"mu": 1, "w": 1}, (0.8, 1.2), [2, 0], [0, 0.2], 0.05, 0),
    "lag under feedback": (lag, {"a": 0.5, "b": 1}, (0.4, 1.2), [0], [0.7], 0.02, 2),
    "driven by noise alone": (oscillator, {"k": 4, "c": 0.4}, (2, 1), [0, 0], [0, 0.5], 0.05, 0),
}


def records(name, count, seed):
    """All repeats at once. Each substep of the midpoint rule has half of its noise on either
    side."""
    rates, truth, _, x0, levels, noise, gain = PLANTS[name]
    rng, p, h = np.random.default_rng(seed), SimpleNamespace(**truth), DT / SUBSTEPS
    x, table = np.outer(x0, np.ones(count)), []
    kick = np.reshape(levels, (-1, 1)) * (h / 2) ** 0.5
    for target in np.repeat(rng.normal(size=(ROWS // 50, count)), 50, axis=0):
        y = x[0] + noise * rng.normal(size=count)
        u = [gain * (target - y)]
        table.append([y, *u])
        for _ in range(SUBSTEPS):
            x = x + kick * rng.normal(size=x.shape)
            x = x + h * np.array(rates(x + h / 2 * np.array(rates(x, u, p)), u, p))
            x = x + kick * rng.normal(size=x.shape)
    return np.transpose(table)


def fitted(name, process_noise, record):
    """The estimates, their errors and their intervals' ends, and whether it succeeded and
    warned."""
    gf.set_threads(1)
    rates, truth, start, x0, *_ = PLANTS[name]
    params = dict(zip(truth, start, strict=True))
    model = gf.Model.from_ode(rates, output=lambda x, u, p: x[0], params=params, x0=x0)
    data = gf.Data(y=record[0], u=record[1], dt=DT)
    result = gf.fit(model, data, process_noise=process_noise, progress=False)
    table = result.to_frame().loc[list(truth), ["estimate", "stderr", "lower", "upper"]]
    return (
        table.to_numpy(),
        result.success,
        "process_noise" in " ".join(result.warnings),
        bool(result.warnings),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=200)
    parser.add_argument("--plain", type=int, default=20, help="repeats without process noise")
    parser.add_argument("--seed", type=int, default=0)
    options, rows = parser.parse_args(), []
    with ProcessPoolExecutor() as pool:
        for name, (_, truth, *_) in PLANTS.items():
            made = records(name, options.repeats, options.seed)
            for process_noise, some in (("auto", made), (None, made[: options.plain])):
                jobs = [pool.submit(fitted, name, process_noise, record) for record in some]
                tables, *flags = zip(*(job.result() for job in jobs), strict=True)
                for (param, value), columns in zip(
                    truth.items(), np.transpose(tables, (1, 2, 0)), strict=True
                ):
                    estimates, errors, lower, upper = columns
                    bias, covered = estimates.mean() - value, (lower <= value) & (value <= upper)
                    figures = (
                        f"{bias / value:+.1%}",
                        f"{bias / np.mean(errors):+.2f}",
                        f"{covered.mean():.1%}",
                    )
                    counts = (f"{sum(flag)}/{len(some)}" for flag in flags)
                    rows.append([name, str(process_noise), param, *figures, *counts])
    header = ["plant", "process_noise", "", "bias", "in standard errors", "covered", "success"]
    print(section("Repeated fits", [*header, "names the option", "warns"], rows))


if __name__ == "__main__":
    main()
