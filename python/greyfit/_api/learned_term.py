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
    """The fitted black-box term. Print it for its equations, or call it on states and inputs."""

    def __init__(self, model: ModelSpec) -> None:
        """It comes from a result, as `result.residual`."""
        assert model.learned is not None
        self._model, self._learned, self._params = model, model.learned, model.flat_params().value

    @property
    def terms(self) -> dict[str, dict[str, float]]:
        """For each state, the non-zero coefficients of a dictionary by the names of their terms."""
        return self._learned.coefficients(self._model.equation_names(), self._params)

    def __call__(self, x: ArrayLike, u: ArrayLike = (), t: ArrayLike = 0.0) -> Array:
        """δ at one state and input, or at rows of them. It has a term for each state, and in a
        model from `Model.state_space` then one for each output."""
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
