"""An outbreak from made-up daily counts of new cases, under a Poisson loss.

A third state adds up the infections, and starts again from zero after each day's count.
"""

import numpy as np
from scipy.special import xlogy

import greyfit as gf

PEOPLE, TRUTH = 20_000, {"contact": 0.5, "recovery": 0.2, "seed": 10.0}


def outbreak(x, u, p):
    susceptible, infected, _ = x
    infections = p.contact * susceptible * infected / PEOPLE
    return [-infections, infections - p.recovery * infected, infections]


def poisson(expected, counted):
    """Twice the negative log-likelihood, less that of a perfect prediction."""
    return 2 * (expected - counted + xlogy(counted, counted / expected))


model = gf.Model.from_ode(
    outbreak,
    jump=lambda x, u, p: [x[0], x[1], 0.0],
    output=lambda x, u, p: x[2],
    params={
        name: gf.Param(start, log=True)
        for name, start in [("contact", 1.0), ("recovery", 0.5), ("seed", 1.0)]
    },
    x0=lambda p: {"susceptible": PEOPLE - p.seed, "infected": p.seed, "new cases": 0.0},
)

# The first count covers the day from t0 on.
days = np.arange(1.0, 71.0)
counts = np.random.default_rng(0).poisson(model.simulate(gf.Data(t=days, t0=0, params=TRUTH)).y)

result = gf.fit(model, gf.Data(y=counts, t=days, t0=0), loss=poisson)
print(result)
