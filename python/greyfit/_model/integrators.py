"""How a model in continuous time gets from one sample to the next. The core has the methods."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from greyfit._base.arrays import as_choice, as_count, as_floats, as_positive, is_auto, unknown_name
from greyfit._base.errors import InputError

MAX_SUBSTEPS = 100_000
METHODS = ("auto", "euler", "rk4", "rosenbrock")
DEFAULT_RTOL = 1e-6
# Below the first, rounding outweighs a step's error. Above the second, no estimate of it holds.
RTOL_RANGE = (1e-14, 0.1)

# How many samples before and after its own a row's input depends on.
HOLDS = {"zero": (0, 0), "linear": (0, 1), "cubic": (1, 2)}


@dataclass(frozen=True)
class Tolerance:
    rtol: float = DEFAULT_RTOL
    # One for each state, or none to follow their sizes.
    atol: tuple[float, ...] = ()

    @classmethod
    def checked(cls, rtol: object, atol: object, states: Sequence[str]) -> Tolerance:
        relative, (low, high) = as_positive(rtol, "rtol"), RTOL_RANGE
        if not low <= relative <= high:
            raise InputError(f"rtol must be from {low:g} to {high:g}, got {rtol!r}")
        if atol is None:
            return cls(relative)
        if isinstance(atol, Mapping):
            for name in atol.keys() - set(states):
                raise InputError(f"in atol, {unknown_name(name, 'state', states)}")
            for name in (name for name in states if name not in atol):
                raise InputError(f"atol needs a value for every state, and has none for {name!r}")
            atol = [atol[name] for name in states]
        values = as_floats(atol, "atol")
        if (
            values.shape not in ((), (len(states),))
            or not ((values >= 0) & (values < np.inf)).all()
        ):
            raise InputError(
                f"atol must be one finite number of at least 0, or one for each of the "
                f"{len(states)} states, got {atol!r}"
            )
        return cls(relative, tuple(np.broadcast_to(values, len(states)).tolist()))

    def scaled(self, factor: float) -> Tolerance:
        return Tolerance(factor * self.rtol, tuple(factor * atol for atol in self.atol))


@dataclass(frozen=True)
class Scheme:
    method: str
    # So many equal steps a sample, or as many as the tolerance needs.
    substeps: int | Tolerance
    hold: str

    @classmethod
    def checked(
        cls, method: object, substeps: object, hold: object, tolerance: Tolerance
    ) -> Scheme:
        name, held = as_choice(method, "method", METHODS), as_choice(hold, "hold", HOLDS)
        if is_auto(substeps):
            return cls(name, tolerance, held)
        count = as_count(substeps, "substeps, unless 'auto',", 1, MAX_SUBSTEPS)
        if tolerance != Tolerance():
            raise InputError(
                f"substeps={count} takes fixed steps, on which rtol and atol have no effect; leave "
                "out either substeps or the tolerances"
            )
        return cls("rk4" if name == "auto" else name, count, held)

    @property
    def tolerance(self) -> Tolerance | None:
        """None for fixed steps."""
        return self.substeps if isinstance(self.substeps, Tolerance) else None

    def describe(self) -> str:
        if (tolerance := self.tolerance) is None:
            steps = f"{self.method}, {self.substeps} substep{'s' * (self.substeps != 1)}"
        else:
            method = "" if self.method == "auto" else f"{self.method} under "
            steps = f"{method}error control at rtol={tolerance.rtol:g}"
        return f"{steps}, {self.hold} hold"


@dataclass(frozen=True)
class SavedSteps:
    """The equal steps on which a fit of format 1 with substeps="auto" ended."""

    substeps: int
    # The error of one interval, relative to the state's change, that the fit settled for.
    accepted_error: float


def lagrange_weights(positions: Sequence[float], at: float) -> list[float]:
    """The weight of each sample in the polynomial through all of them."""
    return [
        math.prod((at - other) / (own - other) for j, other in enumerate(positions) if j != i)
        for i, own in enumerate(positions)
    ]


def interpolated(positions: Sequence[Any], samples: Sequence[Any], at: Any) -> Any:
    """The polynomial through the samples, in Newton's form: its coefficients serve every `at`, and
    it gives equal samples back exactly."""
    differences = list(samples)
    for order in range(1, len(samples)):
        for i in reversed(range(order, len(samples))):
            change = differences[i] - differences[i - 1]
            differences[i] = change / (positions[i] - positions[i - order])
    value = differences[-1]
    for position, difference in zip(positions[-2::-1], differences[-2::-1], strict=True):
        value = difference + (at - position) * value
    return value
