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
    """A profile likelihood, which `Result.profile` gives.

    Attributes
    ----------
    name : str
        The unknown that was held.
    values, cost : ndarray
        Where it was held, and the least cost there.
    threshold : float
        The cost at the ends of the interval.
    interval : pair of float
        Where the cost is below the threshold. An end is the bound if the cost stays below up to
        there, and infinite if it stays below as far as the search went.

    Examples
    --------
    >>> import greyfit as gf
    >>> model = gf.Model.from_ode(lambda x, u, p: -p.k * x, params={"k": 1.0}, x0=[5.0])
    >>> result = gf.fit(model, gf.Data(y=[8.1, 3.9, 2.1, 0.9, 0.5], dt=1))
    >>> profile = result.profile("k")
    >>> print(profile.cost.min() < profile.threshold)
    True
    """

    name: str
    values: Array
    cost: Array
    threshold: float
    interval: tuple[float, float]

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Draw the profile, its threshold and its interval.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default that is a new figure.

        Returns
        -------
        Axes

        Examples
        --------
        >>> import greyfit as gf
        >>> model = gf.Model.from_ode(lambda x, u, p: -p.k * x, params={"k": 1.0}, x0=[5.0])
        >>> result = gf.fit(model, gf.Data(y=[8.1, 3.9, 2.1, 0.9, 0.5], dt=1))
        >>> ax = result.profile("k").plot()
        """
        curve = ProfileCurve(self.values, self.cost, self.threshold, self.interval)
        return plot_profile(self.name, curve, ax)

    def __repr__(self) -> str:
        return f"<Profile of {self.name}: {self.interval[0]:.6g} to {self.interval[1]:.6g}>"
