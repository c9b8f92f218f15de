"""Time the bare recursions on one thread, along each law's sweep."""

import greyfit as gf

from .sweeps import LAWS, dense_buffers, gradient


class Recursion:
    params = (list(LAWS), [0, 1, 2, 3])
    param_names = ("law", "point")
    rounds, repeat, number, warmup_time = 1, 7, 1, 0

    def setup(self, law: str, point: int) -> None:
        gf.set_threads(1)
        self.buffers = dense_buffers(**LAWS[law].at(LAWS[law].sizes[point]))

    def time_gradient(self, law: str, point: int) -> None:
        gradient(LAWS[law].recursion, self.buffers)
