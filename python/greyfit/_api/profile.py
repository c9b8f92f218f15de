"""What `Result.profile` gives."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from greyfit._assess.profile import ProfileCurve
from greyfit._base.arrays import Array
from greyfit._show.fit_plots import plot_profile

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Profile:
    """The least `cost` with the unknown `name` held at each of `values`.

    `interval` is where that cost is below `threshold`. An end is the bound if the cost stays below
    up to there, and infinite if it stays below as far as the search went.
    """

    name: str
    values: Array
    cost: Array
    threshold: float
    interval: tuple[float, float]

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """The profile, its threshold and its interval. Takes and returns the axes."""
        curve = ProfileCurve(self.values, self.cost, self.threshold, self.interval)
        return plot_profile(self.name, curve, ax)

    def __repr__(self) -> str:
        return f"<Profile of {self.name}: {self.interval[0]:.6g} to {self.interval[1]:.6g}>"
