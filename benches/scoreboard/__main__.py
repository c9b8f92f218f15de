"""Prints the scoreboard."""

import argparse
import collections
import itertools
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import greyfit as gf
from benches import hardware
from benches.scoreboard.contenders import CONTENDERS, Score
from benches.scoreboard.problems import HELD_OUT, SYSTEMS
from benches.scoreboard.system import STARTS, Trial
from benches.tabulate import section

VERDICTS = ("right", "openly failed", "silently wrong")
# The problem, the seed, the kind of start and the contender.
Scores = dict[tuple[str, int, str, str], Score]


def run(name: str, seed: int, contenders: list[str]) -> Scores:
    gf.set_threads(1)
    warnings.simplefilter("ignore", RuntimeWarning)
    trial = Trial(SYSTEMS[name], seed)
    return {
        (name, seed, kind, contender): CONTENDERS[contender](trial, trial.start(kind))
        for kind, contender in itertools.product(STARTS, contenders)
    }


def totals(title: str, scores: Scores) -> str:
    groups, rows = collections.defaultdict(list), []
    for (_, _, kind, contender), score in scores.items():
        groups[kind, contender].append(score)
    for labels, group in groups.items():
        counts = collections.Counter(score.verdict for score in group)
        seconds = [score.seconds for score in group]
        rows.append(
            [
                *labels,
                *(f"{counts[v]} ({counts[v] / len(group):.1%})" for v in VERDICTS),
                str(sum(score.is_confident and score.excess >= 2 for score in group)),
                *(f"{measure(seconds):.2f} s" for measure in (np.median, np.mean, max)),
            ]
        )
    header = ["start", "by", *VERDICTS, "of those, 2× the cost", "median", "mean", "longest"]
    return section(title, header, rows)


def misses(scores: Scores) -> str:
    found = collections.defaultdict(list)
    for (name, seed, kind, contender), score in scores.items():
        if contender == "greyfit" and score.verdict != "right":
            found[name, kind].append(f"{seed}: {score.excess:.3g}{' silent' * score.is_confident}")
    rows = [[*labels, ", ".join(each)] for labels, each in found.items()]
    return section("greyfit's misses", ["problem", "start", "seed: cost over the best"], rows)


def slowest(scores: Scores) -> str:
    ours = [(score.seconds, key[:3]) for key, score in scores.items() if key[3] == "greyfit"]
    listed = (f"{name} ({kind}, seed {seed}) {s:.1f} s" for s, (name, seed, kind) in sorted(ours))
    return f"greyfit's slowest: {'; '.join([*listed][:-9:-1])}."


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only the problems with these words in their name")
    parser.add_argument("--held-out", action="store_true", help="add the held-out problems")
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 5), metavar=("FIRST", "END"))
    parser.add_argument("--by", nargs="+", choices=CONTENDERS, default=list(CONTENDERS))
    options = parser.parse_args()
    names = [
        name
        for name in SYSTEMS
        if (options.held_out or name not in HELD_OUT)
        and any(word in name for word in options.names or [""])
    ]
    with ProcessPoolExecutor() as pool:
        pairs = itertools.product(names, range(*options.seeds))
        jobs = [pool.submit(run, name, seed, options.by) for name, seed in pairs]
        scores = {key: score for job in jobs for key, score in job.result().items()}
    parts = [hardware.describe(), totals(f"{len(names)} problems", scores)]
    if held_out := {key: score for key, score in scores.items() if key[0] in HELD_OUT}:
        parts.append(totals("The held-out problems among them", held_out))
    print(*parts, misses(scores), slowest(scores), sep="\n\n")


if __name__ == "__main__":
    main()
