"""A compiled model's gradient against batch size and threads, and its peak memory."""

from typing import Any

import numpy as np

import greyfit as gf


def satellite(steps: int) -> gf.Problem:
    def step(rate: Any, torque: Any, p: Any) -> Any:
        return rate + 0.1 * (torque - np.cross(rate, p.inertia * rate)) / p.inertia

    model = gf.Model(step, params={"inertia": [0.0403, 0.0404, 0.008]}, x0=[3e-4, -2e-4, 4e-4])
    torque = np.random.default_rng(0).normal(0, 1e-8, (steps + 1, 3))
    return gf.Problem(model, gf.Data(y=np.full((steps + 1, 3), 1e-4), u=torque))


class Batch:
    params = ([16, 64, 256, 1024], [1, 2])
    param_names = ("members", "threads")
    rounds, repeat, number, warmup_time = 1, 7, 1, 0

    def setup(self, members: int, threads: int) -> None:
        gf.set_threads(threads)
        self.problem = satellite(10_000)
        self.points = np.tile(self.problem.start, (members, 1))
        self.problem.value_and_grad(self.points)

    def time_gradient(self, members: int, threads: int) -> None:
        self.problem.value_and_grad(self.points)


class Memory:
    """The process's peak, of which the record takes 48 bytes a step."""

    params = ([10_000, 1_000_000, 4_000_000], ["forward", "adjoint"])
    param_names = ("steps", "mode")

    def peakmem_gradient(self, steps: int, mode: str) -> None:
        problem = satellite(steps)
        problem.value_and_grad(problem.start, mode)
