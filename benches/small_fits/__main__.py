"""Time `fit_each` against JAX and against a loop, and `fit` against its own engine."""

import argparse
import json
import time
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import greyfit as gf
from benches import hardware
from benches.cases import STEPS
from benches.peers import CONTENDERS, JAX, launch
from benches.small_fits.greyfit_fit import data_sets, engine_share, model_of
from benches.small_fits.problems import COUNT, PROBLEMS, ROWS, Problem
from benches.tabulate import number, section
from benches.trials import seconds_per_call
from greyfit._engine.kernels import compile_stage

SCHEMES: Any = (1, "auto")


def _estimates(model: gf.Model, sets: list[gf.Data]) -> Any:
    return [(result.params, result.cost) for result in gf.fit_each(model, sets)]


def _from_the_definition(problem: Problem, sets: list[gf.Data]) -> None:
    compile_stage.cache_clear()
    _estimates(model_of(problem, 1), sets)


def against_jax() -> str:
    runners = (replace(CONTENDERS[name], module="benches.small_fits.jax_fit") for name in JAX)
    peers, rows = [json.loads(launch.run(runner)) for runner in runners], []
    for name, problem in PROBLEMS.items():
        model, sets = model_of(problem, 1), data_sets(problem)
        best = min((peer[name] for peer in peers), key=lambda each: each["warm"])
        costs = np.array([cost for _, cost in _estimates(model, sets)])
        assert (costs <= np.array(best["costs"]) * (1 + 1e-8)).all()
        same = int(np.isclose(costs, best["costs"], rtol=1e-8, atol=0).sum())
        warm = seconds_per_call(partial(_estimates, model, sets)), best["warm"]
        cold = seconds_per_call(partial(_from_the_definition, problem, sets))
        times = (
            warm,
            (warm[0], min(peer[name]["plain"] for peer in peers)),
            (cold, min(peer[name]["cold"] for peer in peers)),
        )
        figures = [
            number(x) for ours, theirs in times for x in (1e3 * ours, 1e3 * theirs, theirs / ours)
        ]
        del figures[3]
        rows.append([name, *figures, f"{same:,}", best["form"]])
    header = [
        "model",
        "greyfit",
        "best JAX",
        "÷",
        "plain JAX",
        "÷",
        "with compilation",
        "best JAX",
        "÷",
        "same minimum",
        "which",
    ]
    return section(f"{COUNT:,} fits of {ROWS} rows with one RK4 step, in ms", header, rows)


def against_a_loop() -> str:
    rows = []
    for (name, problem), substeps in ((item, s) for item in PROBLEMS.items() for s in SCHEMES):
        model, sets = model_of(problem, substeps), data_sets(problem)
        seconds, share = engine_share(partial(_estimates, model, sets))
        began = time.perf_counter()
        alone = [gf.fit(model, data).params["values"] for data in sets]
        loop = time.perf_counter() - began
        found = [params["values"] for params, _ in _estimates(model, sets)]
        figures = [
            number(1e3 * seconds),
            f"{share:.0%}",
            number(1e3 * loop),
            number(loop / seconds),
        ]
        rows.append(
            [name, str(substeps), *figures, f"{np.abs(np.divide(found, alone) - 1).max():.0e}"]
        )
    header = [
        "model",
        "substeps",
        "`fit_each`",
        "in the engine",
        "a loop of `fit`",
        "÷",
        "they differ by",
    ]
    return section(f"{COUNT:,} fits of {ROWS} rows, in ms", header, rows)


def one_fit() -> str:
    rows = []
    for name, problem in PROBLEMS.items():
        records = [data_sets(problem, 1, length) for length in (ROWS, STEPS, 10 * STEPS)]
        for substeps in SCHEMES:
            model, cells = model_of(problem, substeps), []
            for data in records:
                seconds, share = engine_share(partial(gf.fit, model, data))
                cells += [number(1e3 * seconds), f"{share:.0%}"]
            rows.append([name, str(substeps), *cells])
    header = [title for rows in ("200", "10⁴", "10⁵") for title in (f"{rows} rows", "engine")]
    return section("One fit of a compiled model, in ms", ["model", "substeps", *header], rows)


def refits() -> str:
    rows = []
    for name, problem in PROBLEMS.items():
        model, data = model_of(problem, "auto"), data_sets(problem, 1)
        result = gf.fit(model, data)
        calls = (
            partial(gf.fit, model, data, starts=64),
            result.bootstrap,
            partial(result.profile, "values[0]"),
        )
        rows.append([name, *(number(1e3 * seconds_per_call(call)) for call in calls)])
    return section(
        f"On {ROWS} rows, in ms", ["model", "64 starts", "200 samples", "a profile"], rows
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benches.small_fits", description=__doc__)
    parts = {"jax": against_jax, "loop": against_a_loop, "one": one_fit, "refits": refits}
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    chosen = parser.parse_args().parts
    print(hardware.describe())
    for part in chosen:
        print("", parts[part](), sep="\n", flush=True)
