"""Time greyfit against its peers, after checking that they agree, and judge the speed targets.

Peers are installed on first use under benches/.envs; delete one there to upgrade it.
CasADi and the C yardstick need a C compiler: cc, or the one that CC names.
"""

import argparse
import json
import shutil
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any

from benches import (
    agreement,
    arrays,
    buffers,
    error_control,
    gradients,
    hardware,
    overhead,
    report,
    targets,
)
from benches.cases import BATCH, STEPS
from benches.fits import race
from benches.hard import race as hard_race
from benches.peers import BACK_ENDS, CONTENDERS, JAX, SUBJECT, YARDSTICK, compiler, launch
from benches.workloads import WORKLOADS
from greyfit import _core

PARTS = ("gradients", "arrays", "overhead", "buffers", "fits", "hard", "control")


def parse_arguments() -> argparse.Namespace:
    lacking = set(BACK_ENDS) - set(_core.backends())
    peers = [name for name in CONTENDERS if name != SUBJECT and name not in lacking]
    parser = argparse.ArgumentParser(prog="python -m benches.compare", description=__doc__)
    add = parser.add_argument
    add("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    add("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    add(
        "--peers",
        nargs="*",
        choices=peers,
        default=peers,
        help="rivals and other back ends; give none to time greyfit alone, in the fits too",
    )
    add("--steps", type=int, default=STEPS, help="length of the workloads' records")
    add("--timeout", type=float, default=600, help="seconds for one contender on one workload")
    add("--fit-limit", type=float, default=90, help="seconds for one contender's fit")
    add("--json", type=Path, metavar="FILE", help="also write every timing here")
    add("--chart", action="store_true", help="also write docs/figures/performance.png")
    arguments = parser.parse_args()
    for name in ("steps", "timeout", "fit_limit"):
        if not (value := getattr(arguments, name)) > 0:
            parser.error(f"--{name.replace('_', '-')} must be positive, not {value:g}")
    if arguments.json and not arguments.json.parent.is_dir():
        parser.error(f"--json: there is no folder {arguments.json.parent}")
    if arguments.chart and not ("gradients" in arguments.parts and arguments.peers):
        parser.error("--chart needs the gradients part, with peers")
    return arguments


def prepare(arguments: argparse.Namespace, parts: set[str]) -> None:
    """Install everything first, so that a failure does not come minutes into the run."""
    needed = [CONTENDERS[name] for name in arguments.peers] if "gradients" in parts else []
    if "arrays" in parts:
        needed += [CONTENDERS[name] for name in arguments.peers if name in JAX]
    if "fits" in parts and arguments.peers:
        needed += race.PEERS.values()
    compiles = any(c.environment == "casadi" or c == CONTENDERS[YARDSTICK] for c in needed)
    if "hard" in parts and arguments.peers:
        needed += hard_race.PEERS.values()
    if compiles and not shutil.which(compiler.COMMAND[0]):
        raise launch.LaunchError(f"there is no C compiler {compiler.COMMAND[0]!r}; set CC")
    for contender in needed:
        launch.install(contender)


def compare(arguments: argparse.Namespace) -> None:
    def show(text: str) -> None:
        print(text, end="\n\n", flush=True)

    parts, steps, machine = set(arguments.parts), arguments.steps, hardware.describe()
    show(machine)
    if "fits" in parts and (reason := race.missing_data()):
        show(f"Skipping the fits: {reason}")
        parts.remove("fits")
    prepare(arguments, parts)

    summary: dict[str, Any] = {"hardware": machine}
    verdicts: list[targets.Verdict] = []
    results: report.Results = {}
    fits: race.Fits = {}
    if "gradients" in parts:
        contenders = [SUBJECT, *arguments.peers]
        results = gradients.measure(arguments.workloads, contenders, steps, arguments.timeout)
        show(report.markdown(results, steps, BATCH))
        verdicts += targets.of_gradients(results, steps)
        summary |= {"steps": steps, "batch": BATCH, "versions": report.versions(results)}
        summary["timings"] = report.records(results)
    if "arrays" in parts:
        large, growth = arrays.measure(arguments.peers, arguments.timeout)
        show(arrays.markdown(large, growth))
        verdicts += targets.of_arrays(large, growth)
        readiness = {name: [asdict(each) for each in pair] for name, pair in growth.items()}
        summary["arrays"] = {"timings": report.records(large), "readiness": readiness}
    if "overhead" in parts:
        times = overhead.measure()
        show(overhead.markdown(times))
        verdicts += targets.of_overhead(times)
        summary["overhead"] = asdict(times)
    if "buffers" in parts:
        rates = buffers.measure()
        show(buffers.markdown(rates))
        verdicts += targets.of_buffers(rates)
        summary["buffers"] = asdict(rates)
    if "fits" in parts:
        fits = race.measure(arguments.fit_limit, with_peers=bool(arguments.peers))
        show(race.markdown(fits))
        verdicts += targets.of_fits(fits)
        summary["fits"] = {name: asdict(fit) for name, fit in fits.items()}
    if "hard" in parts:
        hard = hard_race.measure(arguments.fit_limit, with_peers=bool(arguments.peers))
        show(hard_race.markdown(hard))
        verdicts += targets.of_hard_fits(hard)
        summary["hard"] = {
            name: {label: asdict(entry) for label, entry in entries.items()}
            for name, entries in hard.items()
        }
    if "control" in parts:
        prices = error_control.measure()
        show(error_control.markdown(prices))
        verdicts += targets.of_error_control(prices)
        summary["control"] = asdict(prices)

    if arguments.json:
        summary["targets"] = [asdict(verdict) for verdict in verdicts]
        arguments.json.write_text(json.dumps(summary, indent=2) + "\n")
    if arguments.chart:
        # Only the chart needs Matplotlib.
        from benches import chart

        chart.draw(results, fits, machine)
        print()
    if verdicts:
        print(targets.markdown(verdicts))


def main() -> None:
    try:
        compare(parse_arguments())
    except (launch.LaunchError, agreement.DisagreementError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
