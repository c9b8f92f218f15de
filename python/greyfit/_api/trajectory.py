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
    """A simulation: the states `x` and the outputs `y`, with a row for each time in `t`.

    For a batch, they and the figures below have a leading axis for its members.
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
        """(lower, upper), shaped like `y`, between which a new measurement falls with the
        probability `level`. Without `noise`, the band is for the true output instead. With
        `states`, it is for `x`, which only `Result.filter` and `Result.predict` can give."""
        return self._current().state_band(level) if states else self._current().band(level, noise)

    def plot(self, *, ax: SeveralAxes | None = None) -> Any:
        """Measured against simulated outputs, with a band if there is one, above their residuals.

        `ax` is one axes per output, or two for the residuals too. Returns the axes.
        """
        return plot_trajectory(self._current(), ax)

    def plot_residuals(self, *, lags: int | None = None, ax: SeveralAxes | None = None) -> Any:
        """The residuals' autocorrelation, and their correlation with each input."""
        return plot_residuals(self._current(), lags, ax)

    def __repr__(self) -> str:
        return f"<Trajectory: {len(self._simulation.record):,} rows, rmse {self.rmse}>"


def as_trajectory(simulation: Simulation) -> Trajectory:
    return Trajectory(simulation.states, simulation.outputs, simulation)
