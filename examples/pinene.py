"""Isomerisation of α-pinene (COPS 3.0): five rates from eight irregular samples."""

import numpy as np
from measured import locate

import greyfit as gf


def kinetics(y, u, p):
    k1, k2, k3, k4, k5 = p.k
    return [
        -(k1 + k2) * y[0],
        k1 * y[0],
        k2 * y[0] - (k3 + k4) * y[2] + k5 * y[4],
        k3 * y[2],
        k4 * y[2] - k5 * y[4],
    ]


table = np.loadtxt(locate("pinene/pinene.csv"), delimiter=",", skiprows=1)
# Row 0 belongs to the initial state, which is known and was not measured.
table = np.vstack([[0.0] + [np.nan] * 5, table])

model = gf.Model.from_ode(
    kinetics,
    params={"k": gf.Param(np.full(5, 1e-4), min=0)},
    x0=gf.Param([100, 0, 0, 0, 0], fixed=True),
)
result = gf.fit(model, gf.Data(t=table[:, 0], y=table[:, 1:]))
print(result)
print("\npublished least sum of squares: 19.8721")
