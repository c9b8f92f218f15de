"""Time greyfit's gradients against its peers, after checking that they all agree.

Peers are installed on first use under benches/.envs; delete one there to upgrade it.
"""

import argparse
import json
import sys
from collections.abc import Sequence
from pathlib import Path

from benches import agreement, hardware, report
from benches.cases import BATCH, STEPS, make_case
from benches.peers import CONTENDERS, SUBJECT, launch
from benches.workloads import WORKLOADS


def parse_arguments() -> argparse.Namespace:
    peers = [name for name in CONTENDERS if name != SUBJECT]
    parser = argparse.ArgumentParser(prog="python -m benches.compare", description=__doc__)
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument(
        "--peers", nargs="*", choices=peers, default=peers, help="give none to time greyfit alone"
    )
    parser.add_argument("--steps", type=int, default=STEPS, help="length of the record")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write every timing here")
    parser.add_argument(
        "--timeout", type=float, default=600, help="seconds for one contender on one workload"
    )
    arguments = parser.parse_args()
    if arguments.steps < 1:
        parser.error(f"--steps must be at least 1, not {arguments.steps}")
    if arguments.json and not arguments.json.parent.is_dir():
        parser.error(f"--json: there is no folder {arguments.json.parent}")
    return arguments


def measure(
    workloads: Sequence[str], contenders: Sequence[str], steps: int, timeout: float
) -> report.Results:
    for name in contenders:
        launch.install(name)
    results = {}
    for workload in workloads:
        case = make_case(WORKLOADS[workload], steps)
        outcomes = {}
        for name in contenders:
            print(f"{workload}: {name}", file=sys.stderr)
            outcomes[name] = launch.run(name, case, timeout)
        agreement.check(case, outcomes)
        results[workload] = outcomes
    return results


def main() -> None:
    arguments = parse_arguments()
    contenders = [SUBJECT, *arguments.peers]
    try:
        results = measure(arguments.workloads, contenders, arguments.steps, arguments.timeout)
    except (launch.LaunchError, agreement.DisagreementError) as error:
        sys.exit(f"error: {error}")

    machine = hardware.describe()
    print(machine, report.markdown(results, arguments.steps, BATCH), sep="\n\n")
    if arguments.json:
        summary = {
            "hardware": machine,
            "steps": arguments.steps,
            "batch": BATCH,
            "versions": report.versions(results),
            "timings": report.records(results),
        }
        arguments.json.write_text(json.dumps(summary, indent=2) + "\n")


if __name__ == "__main__":
    main()
