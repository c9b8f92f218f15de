"""Two tanks, the upper of which overflows (Schoukens, Mattsson, Wigren and Noël, 2016)."""

import numpy as np
from measured import locate

import greyfit as gf

BRIM = 10.0  # volts; the sensor saturates there too


def tanks(x, u, p):
    upper, lower = np.maximum(x, 0)
    filling = p.k4 * (u[0] + p.u_offset) - p.k1 * np.sqrt(upper)
    draining = p.k2 * np.sqrt(upper) - p.k3 * np.sqrt(lower)
    overflow = max(upper - BRIM, 0)
    return [filling - p.spill * overflow, draining + p.caught * overflow]


rates = {name: gf.Param(0.05, min=0) for name in ("k1", "k2", "k3", "k4", "caught")}
model = gf.Model.from_ode(
    tanks,
    output=lambda x, u, p: min(x[1] + p.y_offset, BRIM),
    params={**rates, "spill": gf.Param(0.5, fixed=True), "u_offset": 0.0, "y_offset": 0.0},
    x0={"upper": gf.Param(5.0, min=0), "lower": gf.Param(5.0, min=0)},
)
table = np.genfromtxt(locate("cascaded_tanks/dataBenchmark.csv"), delimiter=",", names=True)
train = gf.Data(u=table["uEst"], y=table["yEst"], dt=4.0)
test = gf.Data(u=table["uVal"], y=table["yVal"], dt=4.0)

result = gf.fit(model, train)
print(result, end="\n\n")
print(f"training RMSE: {result.simulate(train).rmse[0]:.3f} V")
score = result.simulate(test, warmup=50).rmse[0]
print(f"test RMSE: {score:.3f} V")
