"""The seeded record and evaluation points that every contender receives."""

from dataclasses import dataclass

import numpy as np

from benches.reference import simulate
from benches.workloads import Array, Workload

STEPS = 10_000
BATCH = 256
NOISE = 0.02


@dataclass(frozen=True)
class Case:
    """`y` and `u` have a row for x0 and one per step. The last row of `u` is unused."""

    workload: Workload
    y: Array
    u: Array
    batch: Array

    @property
    def steps(self) -> int:
        return len(self.y) - 1

    @property
    def point(self) -> Array:
        """Where single evaluations are made. It is in the batch, so each checks the other."""
        return self.batch[0, :]


def make_case(workload: Workload, steps: int = STEPS) -> Case:
    """Simulate the truth, add noise, and scatter evaluation points around the truth."""
    rng = np.random.default_rng(1)
    truth = workload.truth
    members = BATCH if workload.batched else 1
    batch = truth * (1 + workload.spread * rng.uniform(-1, 1, (members, truth.size)))
    u = _multisine(workload, steps, rng)
    states = workload.outputs(simulate(workload, truth, u))
    y = states + NOISE * states.std(axis=0) * rng.normal(size=states.shape)
    return Case(workload, y, u, batch)


def _multisine(workload: Workload, steps: int, rng: np.random.Generator) -> Array:
    shape = (len(workload.input_mean), 5)
    periods = rng.uniform(30, 300, shape)
    phases = rng.uniform(0, 2 * np.pi, shape)
    k = np.arange(steps + 1).reshape(-1, 1, 1)
    tones = np.sin(2 * np.pi * k / periods + phases)
    return np.asarray(workload.input_mean + workload.input_amplitude * tones.mean(axis=2))
