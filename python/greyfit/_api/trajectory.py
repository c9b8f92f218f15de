"""What a simulation gives."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from greyfit._assess.simulation import Simulation
from greyfit._base.arrays import Array
from greyfit._show.residual_plot import plot_residuals
from greyfit._show.trajectory_plot import plot_trajectory

if TYPE_CHECKING:
    from greyfit._show.axes import SeveralAxes


@dataclass(eq=False, repr=False)
class Trajectory:
    """A simulation, or a filter's estimates or predictions.

    For a batch, all but `t` have a leading axis for its members.

    Attributes
    ----------
    t : ndarray
        The time of each row.
    x, y : ndarray
        The states and the outputs, with a row for each time.
    rmse, fit_percent, whiteness : ndarray
        How well each output matches the record's measurements.

    Examples
    --------
    >>> import greyfit as gf
    >>> model = gf.Model.from_ode(lambda x, u, p: -p.k * x, params={"k": 1.0}, x0=[5.0])
    >>> run = model.simulate(gf.Data(y=[5.1, 1.7, 0.7], dt=1))
    >>> print(run.rmse.round(2), run.fit_percent.round(1))
    [0.1] [94.7]
    """

    x: Array
    y: Array
    _simulation: Simulation

    def _current(self) -> Simulation:
        """Users may assign to `y`."""
        return replace(self._simulation, outputs=self.y)

    @property
    def t(self) -> Array:
        """The time of each row."""
        return self._simulation.record.t

    @property
    def rmse(self) -> Array:
        """The root-mean-square error of each output: infinite if the simulation diverged, and NaN
        if the output was not measured."""
        return self._current().rmse()

    @property
    def fit_percent(self) -> Array:
        """100 (1 - ‖error‖ / ‖y - mean y‖) for each output: 100 is perfect, and 0 is the mean's."""
        return self._current().fit_percent()

    @property
    def whiteness(self) -> Array:
        """The Ljung-Box p-value of each output's errors. Below about 0.01 they are not white.
        For a filter's estimates or predictions, it is that of its innovations."""
        return self._current().whiteness()

    def band(
        self, level: float = 0.95, *, noise: bool = True, states: bool = False
    ) -> tuple[Array, Array]:
        """Where a new measurement is likely to fall. Only a run of a `Result` has a band.

        Parameters
        ----------
        level : float
            The probability.
        noise : bool
            Without it, the band is for the true output instead.
        states : bool
            With it, the band is for `x`. Only `Result.filter` and `Result.predict` can give that.

        Returns
        -------
        lower, upper : ndarray
            Shaped like `y`, or like `x`.

        Examples
        --------
        >>> import greyfit as gf
        >>> model = gf.Model.from_ode(lambda x, u, p: -p.k * x, params={"k": 1.0}, x0=[5.0])
        >>> result = gf.fit(model, gf.Data(y=[8.1, 3.9, 2.1, 0.9, 0.5], dt=1))
        >>> lower, upper = result.simulate(gf.Data(t=[0, 1.5])).band(0.95)
        >>> print(lower[1].round(1), upper[1].round(1))
        [2.4] [3.2]
        """
        return self._current().state_band(level) if states else self._current().band(level, noise)

    def plot(self, *, ax: SeveralAxes | None = None) -> Any:
        """Draw the inputs, the simulated outputs against the measured ones, and the residuals.

        The legend has each output's fit percentage. A run of a fit that succeeded has a 95% band.

        Parameters
        ----------
        ax : Axes or list of Axes, optional
            One for each output, or two for its residuals too. After those pairs there may be one
            for each input. By default, a new figure has them all.

        Returns
        -------
        Axes or ndarray of Axes
            `ax`, or else those of the outputs and their residuals, in turn. The inputs' follow them
            in `figure.axes`.

        Examples
        --------
        >>> import greyfit as gf
        >>> model = gf.Model.from_ode(lambda x, u, p: -p.k * x, params={"k": 1.0}, x0=[5.0])
        >>> outputs, residuals = model.simulate(gf.Data(y=[5.1, 1.7, 0.7], dt=1)).plot()
        """
        return plot_trajectory(self._current(), ax)

    def plot_residuals(self, *, lags: int | None = None, ax: SeveralAxes | None = None) -> Any:
        """Draw the residuals' autocorrelation, and their correlation with each input.

        A band shows how far each value goes by chance, 99 times in 100. For a filter, the
        innovations stand in for the residuals.

        Parameters
        ----------
        lags : int, optional
            The longest lag. By default it is 40, or a quarter of a shorter record.
        ax : array of Axes, optional
            A row for each output, with a column for the autocorrelation and one for each input.

        Returns
        -------
        ndarray of Axes

        Examples
        --------
        >>> import numpy as np
        >>> import greyfit as gf
        >>> model = gf.Model(lambda x, u, p: p.a * x + u, params={"a": 0.5}, x0=[0])
        >>> u, y = np.random.default_rng(0).normal(size=(2, 200))
        >>> model.simulate(gf.Data(u=u, y=y)).plot_residuals().shape
        (1, 2)
        """
        return plot_residuals(self._current(), lags, ax)

    def __repr__(self) -> str:
        return f"<Trajectory: {len(self._simulation.record):,} rows, rmse {self.rmse}>"


def as_trajectory(simulation: Simulation) -> Trajectory:
    return Trajectory(simulation.states, simulation.outputs, simulation)
