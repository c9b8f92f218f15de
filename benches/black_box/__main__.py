"""Each fit runs in a fresh process, and is timed from the model's definition on.

jax-sysid goes first, and its final training loss is the goal. greyfit then runs once until it has
reached that, and once until it converges. The loss is the mean squared error of the training
record. For the recurrent network, whose weights are the same on both sides, it includes the
penalties.
"""

import argparse
import json
from typing import Any

from benches import tabulate
from benches.black_box.problems import PROBLEMS
from benches.peers import Contender, launch

PEER = Contender("benches.black_box.jax_sysid_fit", "jax-sysid")
SUBJECT = Contender("benches.black_box.greyfit_fit")


def _run(contender: Contender, *arguments: object) -> Any:
    return json.loads(launch.run(contender, *map(str, arguments)).splitlines()[-1])


def _cells(fit: Any) -> list[str]:
    return [tabulate.number(fit["seconds"]), f"{fit['loss']:.5f}", f"{fit['test']:.4f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 5), metavar=("FIRST", "END"))
    seeds, rows = range(*parser.parse_args().seeds), []
    for name in PROBLEMS:
        for seed in seeds:
            peer = _run(PEER, name, seed)
            at_goal, at_end = (_run(SUBJECT, name, seed, goal) for goal in (peer["loss"], 0))
            is_reached = at_goal["loss"] <= peer["loss"]
            lead = tabulate.number(peer["seconds"] / at_goal["seconds"]) if is_reached else "missed"
            rows.append([name, str(seed), *_cells(peer), *_cells(at_goal), *_cells(at_end), lead])
    header = ["model", "seed"]
    for who in ("jax-sysid", "greyfit at that loss", "greyfit at its end"):
        header += [f"{who}, s", "loss", "test RMSE"]
    print(tabulate.section("Black-box models", [*header, "times sooner"], rows))


if __name__ == "__main__":
    main()
