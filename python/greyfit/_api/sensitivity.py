"""The bare sensitivity recursion on NumPy buffers."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

import greyfit._core as core
from greyfit._base.arrays import Array, as_floats
from greyfit._base.errors import InputError


def sensitivity_gradient(
    jac_x: ArrayLike,
    jac_p: ArrayLike,
    rho: ArrayLike,
    varrho: ArrayLike | None = None,
    mode: str = "forward",
) -> tuple[Array, Array]:
    """The gradient of C = Σ L[k] from Jacobians of your own, by the bare recursion.

    Each array may have a leading axis for a batch.

    Parameters
    ----------
    jac_x : array_like, (T, nx, nx)
        `jac_x[k]` is ∂x[k+1]/∂x[k].
    jac_p : array_like, (T, nx, nθ)
        `jac_p[k]` is ∂x[k+1]/∂θ.
    rho : array_like, (T+1, nx)
        `rho[k]` is ∂L[k]/∂x[k], through the output and directly.
    varrho : array_like, (T+1, nθ), optional
        `varrho[k]` is ∂L[k]/∂θ.
    mode : {"forward", "adjoint", "auto"}
        The recursion. "auto" is the adjoint.

    Returns
    -------
    grad_p, grad_x0 : ndarray
        The gradients for the parameters and for the initial state.

    Examples
    --------
    For x[k+1] = 0.5 x[k] + θ and C = x[2]:

    >>> import greyfit as gf
    >>> print(*gf.sensitivity_gradient([[[0.5]]] * 2, [[[1.0]]] * 2, rho=[[0], [0], [1]]))
    [1.5] [0.25]
    """
    given = {"jac_x": jac_x, "jac_p": jac_p, "rho": rho, "varrho": varrho}
    if varrho is None:
        del given["varrho"]
    arrays = {name: as_floats(value, name) for name, value in given.items()}
    shape = arrays["jac_x"].shape
    if len(shape) not in (3, 4) or shape[-1] != shape[-2] or shape[-1] == 0:
        raise InputError(f"jac_x must have shape (T, nx, nx) or (B, T, nx, nx), got {shape}")
    *batch, steps, nx, _ = shape
    n_params = arrays["jac_p"].shape[-1] if arrays["jac_p"].ndim else 0
    expected = {
        "jac_p": ("T, nx, nθ", (steps, nx, n_params)),
        "rho": ("T+1, nx", (steps + 1, nx)),
        "varrho": ("T+1, nθ", (steps + 1, n_params)),
    }
    for name, (meaning, sizes) in expected.items():
        if name in arrays and arrays[name].shape != (*batch, *sizes):
            raise InputError(
                f"{name} must have shape ({'B, ' * len(batch)}{meaning}) = {(*batch, *sizes)} to "
                f"go with jac_x of shape {shape}, got {arrays[name].shape}"
            )
    if not batch:
        arrays = {name: array[np.newaxis] for name, array in arrays.items()}
    gradient = core.buffer_gradient(
        arrays["jac_x"], arrays["jac_p"], arrays["rho"], arrays.get("varrho"), str(mode), True
    )
    gradient = gradient if batch else gradient[0]
    return gradient[..., :n_params].copy(), gradient[..., n_params:].copy()
