"""The force offset of the EMPS positioning stage (Janot, Gautier and Brunot, 2019), as it drifts.

The offset is a state that only a disturbance moves, which makes it a random walk. Its pace is given
and not estimated: left free, it would race to make up for the simple law of friction. The training
record repeats one motion four times, so what differs between the repeats is drift.
"""

import numpy as np
from measured import locate
from scipy.io import loadmat

import greyfit as gf

CREEP = 5e-4  # m/s; the speed over which dry friction changes sign
PACE = 0.1  # N/√s; half a newton over the record's 25 s
REPEAT = 6240  # rows

signals = loadmat(locate("emps/DATA_EMPS.mat"), squeeze_me=True)
data = gf.Data(u=signals["gtau"] * signals["vir"], y=signals["qm"], dt=1e-3)


def stage(x, u, p):
    _, speed, offset = x
    friction = p.viscous * speed + p.asymmetry * abs(speed) + p.dry * np.tanh(speed / CREEP)
    return [speed, (u[0] - friction - offset) / p.mass, 0.0]


model = gf.Model.from_ode(
    stage,
    output=lambda x, u, p: x[0],
    params={"mass": 80.0, "viscous": 150.0, "asymmetry": 0.0, "dry": 15.0},
    x0={"position": 0.0, "speed": 0.0, "offset": 0.0},
)
result = gf.fit(model, data, process_noise={"speed": 0.01, "offset": gf.Param(PACE, fixed=True)})
print(result, end="\n\n")

offset = result.filter(data).x[:, 2]
# The record ends just before the last repeat does, so the same rows of each are compared.
shortest = len(data) - 3 * REPEAT
means = [offset[first : first + shortest].mean() for first in range(0, len(data), REPEAT)]
print("The offset in each repeat:", ", ".join(f"{mean:.2f} N" for mean in means))
