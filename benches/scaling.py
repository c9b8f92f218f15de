"""Run the asv suite, fit the exponents of the scaling laws, plot them, and fail if one is off."""

import argparse
import itertools
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benches import figures, hardware
from benches.suite.sweeps import LAWS

HERE = Path(__file__).resolve().parent
TOLERANCE = 0.25
SYMBOLS = {"steps": "T", "nx": "n_x", "n_params": "n_θ"}


def run_asv(quick: bool) -> dict[str, dict[tuple[str, ...], float]]:
    """Each benchmark's results by its parameters, from the greyfit that is installed here."""
    with tempfile.TemporaryDirectory() as folder:
        config = json.loads((HERE / "asv.conf.json").read_text())
        config |= {"repo": str(HERE.parent), "benchmark_dir": str(HERE / "suite")}
        Path(folder, "asv.conf.json").write_text(json.dumps(config))
        run = ["run", f"--environment=existing:{sys.executable}", "--set-commit-hash=HEAD"]
        run += ["--bench", r"^(recursions|compiled)\."]
        for arguments in (["machine", "--yes"], [*run, "--show-stderr", *["--quick"] * quick]):
            done = subprocess.run(
                [sys.executable, "-m", "asv", *arguments],
                cwd=folder,
                env={**os.environ, "HOME": folder},  # asv keeps its machine file there
                capture_output=True,
                text=True,
            )
            if done.returncode:
                sys.exit(f"asv failed:\n{done.stdout}{done.stderr}")
        stored = json.loads(next(Path(folder).glob(".asv/results/*/*existing*.json")).read_text())
    results = {}
    for name, values in stored["results"].items():
        entry = dict(zip(stored["result_columns"], values, strict=False))
        keys = itertools.product(*([p.strip("'") for p in axis] for axis in entry["params"]))
        results[name] = dict(zip(keys, entry["result"], strict=True))
    return results


def series(name: str, timings: dict[tuple[str, ...], float]) -> Any:
    """Seconds for the whole record if its length is swept, and else per step."""
    law = LAWS[name]
    steps = [1 if law.variable == "steps" else law.at(size)["steps"] for size in law.sizes]
    return np.array([timings[name, str(point)] for point in range(len(law.sizes))]) / steps


def plot(timings: dict[tuple[str, ...], float], exponents: dict[str, float]) -> None:
    figure, axes = figures.panels(1, 3)
    for ax, (variable, symbol) in zip(axes, SYMBOLS.items(), strict=True):
        for name, law in LAWS.items():
            if law.variable == variable:
                label = f"{law.recursion}: {exponents[name]:.2f}"
                ax.loglog(law.sizes, series(name, timings), "o-", label=label)
        ax.set_xscale("log", base=2)
        ax.set(xlabel=symbol, ylabel="seconds" if variable == "steps" else "seconds per step")
        ax.legend(title="fitted exponent")
    figures.save(figure, "scaling")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benches.scaling", description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="run each case once, and judge nothing"
    )
    quick = parser.parse_args().quick
    results = run_asv(quick)
    timings, exponents = results["recursions.Recursion.time_gradient"], {}
    print(
        hardware.describe(),
        "\n\n| law | range | others | expected | measured |\n|---|---|---|--:|--:|",
    )
    for name, law in LAWS.items():
        exponents[name] = np.polyfit(np.log(law.sizes), np.log(series(name, timings)), 1)[0]
        span = f"{SYMBOLS[law.variable]} = {law.sizes[0]:,} to {law.sizes[-1]:,}"
        others = ", ".join(f"{SYMBOLS[key]} = {value}" for key, value in law.others.items())
        print(f"| {name} | {span} | {others} | {law.exponent} | {exponents[name]:.2f} |")
    print()
    for (members, threads), seconds in results["compiled.Batch.time_gradient"].items():
        print(f"batch of {members} on {threads} threads: {1e3 * seconds:.2f} ms")
    for (steps, mode), size in results["compiled.Memory.peakmem_gradient"].items():
        print(
            f"{mode} over {steps} steps: peak of {(size - 48 * int(steps)) / 1e6:.0f} MB beyond "
            "the data, Python included"
        )
    if not quick:
        plot(timings, exponents)
        off = [
            name for name, law in LAWS.items() if abs(exponents[name] - law.exponent) > TOLERANCE
        ]
        if off:
            sys.exit(f"off by more than {TOLERANCE}: {', '.join(off)}")


if __name__ == "__main__":
    main()
