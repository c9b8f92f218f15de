"""The scaling laws on dense Jacobians: what is swept, over what range, and what is expected."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from greyfit import _core

Buffers = list[NDArray[np.float64]]

# Where T is not swept, it is set so that the buffers keep this size. Every point then streams from
# the same level of memory, and the law is fitted to the time per step.
BUFFER_NUMBERS = 1 << 23


@dataclass(frozen=True)
class Law:
    # "forward" is for θ alone, and "forward x0" for the initial state alone.
    recursion: str
    variable: str
    sizes: tuple[int, ...]
    others: dict[str, int]
    exponent: int

    def at(self, size: int) -> dict[str, int]:
        sizes = {**self.others, self.variable: size}
        per_step = sizes["nx"] * (sizes["nx"] + sizes["n_params"])
        return {"steps": max(BUFFER_NUMBERS // per_step, 4), **sizes}


_STEPS = (16_000, 32_000, 64_000, 128_000)
LAWS = {
    "forward_steps": Law("forward", "steps", _STEPS, {"nx": 8, "n_params": 24}, 1),
    "forward_states": Law("forward", "nx", (64, 128, 256, 512), {"n_params": 96}, 2),
    "forward_params": Law("forward", "n_params", (96, 192, 384, 768), {"nx": 64}, 1),
    "initial_states": Law("forward x0", "nx", (48, 96, 192, 384), {"n_params": 0}, 3),
    "adjoint_steps": Law("adjoint", "steps", _STEPS, {"nx": 8, "n_params": 24}, 1),
    "adjoint_states": Law("adjoint", "nx", (64, 128, 256, 512), {"n_params": 4}, 2),
    "adjoint_params": Law("adjoint", "n_params", (256, 512, 1024, 2048), {"nx": 8}, 1),
}


def dense_buffers(steps: int, nx: int, n_params: int) -> Buffers:
    """jac_x, jac_p and rho for one record. Orthogonal steps neither explode nor die out."""
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.normal(size=(nx, nx)))[0]
    jac_x = np.tile(rotation, (1, steps, 1, 1)).copy()
    return [jac_x, rng.random((1, steps, nx, n_params)), rng.random((1, steps + 1, nx))]


def gradient(recursion: str, buffers: Buffers) -> None:
    """`sensitivity_gradient` always includes x0, so this calls the routine behind it."""
    jac_x, jac_p, rho = buffers
    _core.buffer_gradient(jac_x, jac_p, rho, None, recursion.split()[0], recursion != "forward")
