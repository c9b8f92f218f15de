"""What `Result.residual` is."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from greyfit._base.arrays import Array, as_floats
from greyfit._base.errors import InputError
from greyfit._model.spec import ModelSpec
from greyfit._show.report import learned_equations
from greyfit._trace.evaluate import evaluate


class LearnedTerm:
    """The fitted black-box term δ, which is `Result.residual`.

    Print it for its equations, or call it on states and inputs.

    Attributes
    ----------
    terms : dict
        For each state, the non-zero coefficients of a dictionary by the names of their terms.

    Examples
    --------
    >>> import greyfit as gf
    >>> term = gf.residuals.Dictionary({"x**2": lambda x, u: x[0] ** 2})
    >>> model = gf.Model(lambda x, u, p: x, params={}, x0={"x": 1}, residual=term)
    >>> gf.fit(model, gf.Data(y=[1, 0.5, 0.375])).residual
    next x += -0.5*x**2
    """

    def __init__(self, model: ModelSpec) -> None:
        """It comes from a result, as `result.residual`."""
        assert model.learned is not None
        self._model, self._learned, self._params = model, model.learned, model.flat_params().value

    @property
    def terms(self) -> dict[str, dict[str, float]]:
        """For each state, the non-zero coefficients of a dictionary by the names of their terms."""
        return self._learned.coefficients(self._model.equation_names(), self._params)

    def __call__(self, x: ArrayLike, u: ArrayLike = (), t: ArrayLike = 0.0) -> Array:
        """δ at one point, or at rows of points.

        Parameters
        ----------
        x, u, t : array_like
            The states, the inputs and the time.

        Returns
        -------
        ndarray
            A term for each state, and in a model from `Model.state_space` then one for each output.

        Examples
        --------
        >>> import greyfit as gf
        >>> term = gf.residuals.Polynomial(0)
        >>> model = gf.Model(lambda x, u, p: x, params={}, x0=[1], residual=term)
        >>> print(gf.fit(model, gf.Data(y=[1, 3, 5])).residual([0.0]).round(3))
        [2.]
        """
        states, inputs, times = as_floats(x, "x"), as_floats(u, "u"), as_floats(t, "t")
        n_states, n_inputs = len(self._model.states), self._learned.n_inputs
        rows = math.prod(states.shape[:-1])
        if (
            states.shape[-1:] != (n_states,)
            or inputs.size != rows * n_inputs
            or times.size not in (1, rows)
        ):
            raise InputError(
                f"δ takes {n_states} states and {n_inputs} inputs per row, but x has "
                f"shape {states.shape} and u has {inputs.shape}"
            )
        parts: list[Array] = [states.reshape(rows, -1), inputs.reshape(rows, n_inputs)]
        parts += [np.tile(self._params, (rows, 1)), np.resize(times, rows)]
        terms = evaluate(self._learned.function, np.column_stack(parts))
        return terms.reshape(*states.shape[:-1], self._learned.function.n_outputs)

    def __repr__(self) -> str:
        return learned_equations(self._model)
