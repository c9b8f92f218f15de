"""Does a network under `Ridge()` do harm? `python -m benches.held_out`, with the measured records.

Each record's physics is fitted alone, and then with `Network(seed=seed)` and `Ridge()` and no other
setting. Both run free on rows that neither has seen.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.io import loadmat

import greyfit as gf
from benches import tabulate
from examples.measured import locate

WARM_UP = 50
# An error within this share of the physics' is the same, to the optimizer's tolerance.
SAME = 1e-4


class Split(NamedTuple):
    name: str
    # Takes `residual=`.
    model: Callable[..., gf.Model]
    training: gf.Data
    held_out: gf.Data


def tanks() -> Iterator[Split]:
    def levels(x: Any, u: Any, p: Any) -> Any:
        upper, lower = np.sqrt(np.maximum(x, 0))
        return [p.k4 * u[0] - p.k1 * upper, p.k2 * upper - p.k3 * lower]

    def with_overflow(x: Any, u: Any, p: Any) -> Any:
        overflow = max(x[0] - 10, 0)
        return levels(x, u + p.u_offset, p) + overflow * np.array([-0.5, p.caught])

    rates = {name: gf.Param(0.05, min=0) for name in ("k1", "k2", "k3", "k4")}
    model = partial(gf.Model.from_ode, x0=gf.Param([5.0, 5.0], min=0))
    models = {
        "Tanks": partial(model, levels, output=lambda x, u, p: x[1], params=rates),
        "Tanks with overflow": partial(
            model,
            with_overflow,
            output=lambda x, u, p: min(x[1] + p.y_offset, 10),
            params=rates | {"caught": gf.Param(0.05, min=0), "u_offset": 0.0, "y_offset": 0.0},
        ),
    }
    table = np.genfromtxt(locate("cascaded_tanks/dataBenchmark.csv"), delimiter=",", names=True)
    first, second = (gf.Data(u=table[f"u{x}"], y=table[f"y{x}"], dt=4.0) for x in ("Est", "Val"))
    for name, each in models.items():
        yield Split(f"{name}, last quarter", each, first[:768], first[768:])
        yield Split(f"{name}, test record", each, first, second)


def silverbox() -> Iterator[Split]:
    def duffing(x: Any, u: Any, p: Any) -> Any:
        y, rate = x
        return [rate, p.b * u[0] - p.c * rate - p.k * y - p.k2 * y**2 - p.k3 * y**3 + p.offset]

    params = {"b": 0.5, "c": 0.07, "k": 0.5, "k3": 1.0, "k2": 0.0, "offset": 0.0}
    model = partial(
        gf.Model.from_ode,
        duffing,
        output=lambda x, u, p: x[0],
        params=params,
        x0=[0.0, 0.0],
        hold="linear",
    )
    signals = loadmat(locate("silverbox/SNLS80mV.mat"), squeeze_me=True)
    data = gf.Data(u=signals["V1"], y=signals["V2"], dt=1.0)
    yield Split("Silverbox, last quarter", model, data[40650:89446], data[89446:105712])
    yield Split("Silverbox, arrow", model, data[40650:105712], data[100:40575])


def tclab() -> Iterator[Split]:
    def heaters(x: Any, u: Any, p: Any) -> Any:
        return (p.gain * u + p.room - x + p.coupling * (x[::-1] - x)) / p.lag

    def with_sensors(x: Any, u: Any, p: Any) -> Any:
        return np.concatenate([heaters(x[:2], u, p), (x[:2] - x[2:]) / p.sensor_lag])

    params = {"gain": [0.5, 0.5], "room": 20.0, "coupling": 0.2, "lag": 150.0}
    models = {
        "TCLab": partial(gf.Model.from_ode, heaters, params=params, x0=[20.0] * 2),
        "TCLab with sensors": partial(
            gf.Model.from_ode,
            with_sensors,
            output=lambda x, u, p: x[2:],
            params=params | {"sensor_lag": 20.0},
            x0=[20.0] * 4,
        ),
    }
    data = gf.Data.read(
        locate("tclab/energy_balance_mimo_data.txt"),
        time="time",
        inputs=["heater 1", "heater 2"],
        outputs=["temperature 1", "temperature 2"],
    )
    for name, model in models.items():
        yield Split(f"{name}, last third", model, data[:400], data[400:])
        yield Split(f"{name}, last quarter", model, data[:450], data[450:])


def _error(result: gf.Result, split: Split) -> float:
    return float(np.linalg.norm(result.simulate(split.held_out, warmup=WARM_UP).rmse))


def _row(split: Split, seeds: range) -> list[str]:
    alone, ratios, left_out = _error(gf.fit(split.model(), split.training), split), [], 0
    started = time.perf_counter()
    for seed in seeds:
        model = split.model(residual=gf.residuals.Network(seed=seed))
        result = gf.fit(model, split.training, penalties=[gf.penalties.Ridge()])
        ratios.append(_error(result, split) / alone)
        left_out += "so it is zero" in result.message
    seconds = (time.perf_counter() - started) / len(seeds)
    counts = sum(ratio <= 1 + SAME for ratio in ratios), left_out
    spread = (f"{ratio:.2f}" for ratio in np.quantile(ratios, [0, 0.5, 1]))
    return [split.name, f"{alone:.3g}", *map(str, counts), *spread, tabulate.number(seconds)]


def main() -> None:
    records = {each.__name__: each for each in (tanks, silverbox, tclab)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 10), metavar=("FIRST", "END"))
    parser.add_argument("--records", nargs="+", choices=records, default=records)
    chosen = parser.parse_args()
    seeds = range(*chosen.seeds)
    rows = [_row(split, seeds) for name in chosen.records for split in records[name]()]
    header = ["held out", "RMSE of the physics", f"no worse, of {len(seeds)}", "δ left out"]
    header += ["least ratio", "median", "largest", "s for each fit"]
    print(tabulate.section("Physics and a network under Ridge()", header, rows))


if __name__ == "__main__":
    main()
