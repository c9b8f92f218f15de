"""Each system of the catalogue follows its known solution, and keeps its numbers to the bit.

A change that is meant to alter the arithmetic records them anew: `python tests/test_catalogue.py`.
"""

import json
from pathlib import Path

import numpy as np
import pytest

import greyfit as gf
from models import CATALOGUE, DT
from reference import assert_close

RECORDED = Path(__file__).parent / "samples" / "catalogue.json"
T = DT * np.arange(16)
# Eighths, which every machine computes alike.
U = (np.arange(16)[:, None] * 5 % 11 - 3) / 8


def accurate_model(name):
    return CATALOGUE[name].model(**CATALOGUE[name].scheme or {})


@pytest.mark.parametrize("name", CATALOGUE)
def test_a_simulation_follows_the_known_solution(name):
    states = accurate_model(name).simulate(gf.Data(u=U, dt=DT)).x
    assert_close(states, CATALOGUE[name].solution(T, U), 1e-7)


def numbers(name):
    """The cost and then the gradient from each recursion, in hexadecimal."""
    model = accurate_model(name)
    n_outputs = model.simulate(gf.Data(u=U, dt=DT)).y.shape[1]
    problem = gf.Problem(model, gf.Data(y=np.tile(U[::-1], n_outputs), u=U, dt=DT))
    return {
        mode: " ".join(map(float.hex, np.hstack(problem.value_and_grad(problem.start, mode))))
        for mode in ("forward", "adjoint")
    }


@pytest.mark.parametrize("name", CATALOGUE)
def test_costs_and_gradients_are_the_recorded_ones(name):
    assert numbers(name) == json.loads(RECORDED.read_text())[name]


if __name__ == "__main__":
    RECORDED.write_text(json.dumps({name: numbers(name) for name in CATALOGUE}, indent=1) + "\n")
