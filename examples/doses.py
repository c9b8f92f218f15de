"""Repeated doses by mouth in six subjects, from made-up measurements.

The subjects share the absorption rate and its lag. Each has a known weight and a clearance of its
own.
"""

import numpy as np

import greyfit as gf

TRUTH = {"absorption": 1.1, "lag": 0.4, "volume": 0.6}


def kinetics(x, u, p):
    gut, body = x
    return [-p.absorption * gut, p.absorption * gut - p.clearance * body / (p.volume * p.weight)]


model = gf.Model.from_ode(
    kinetics,
    jump=lambda x, u, p: [x[0] + u[0], x[1]],
    delay="lag",
    output=lambda x, u, p: x[1] / (p.volume * p.weight),
    params={
        "absorption": gf.Param(0.5, log=True),
        "lag": 0.0,
        "volume": gf.Param(1.0, log=True),
        "clearance": gf.Param(2.0, log=True, per_record=True),
        "weight": 70.0,
    },
    x0={"gut": gf.Param(0, fixed=True), "body": gf.Param(0, fixed=True)},
)

# A dose every 12 hours, with samples after the first and the last.
hours = np.array([0, 0.5, 1, 2, 4, 8, 12, 24, 36, 36.5, 37, 38, 40, 44, 48, 60])
doses = 300.0 * np.isin(hours, [0, 12, 24, 36])
rng = np.random.default_rng(0)
weights, clearances = rng.uniform(55, 95, 6), rng.lognormal(np.log(4), 0.3, 6)
subjects = []
for weight, clearance in zip(weights, clearances, strict=True):
    true = gf.Data(u=doses, t=hours, params=TRUTH | {"weight": weight, "clearance": clearance})
    levels = model.simulate(true).y[:, 0] + rng.normal(0, 0.1, len(hours))
    subjects.append(gf.Data(y=levels, u=doses, t=hours, params={"weight": weight}))

result = gf.fit(model, subjects)
print(result)
print("\ntrue clearances", clearances.round(2))
