"""A heater with dead time, on the record of Hedengren's Temperature Control Lab.

The first sensor follows its heater as a first-order lag. It starts at rest, and sees the heat late.
"""

from measured import locate

import greyfit as gf

data = gf.Data.read(
    locate("tclab/energy_balance_mimo_data.txt"),
    time="time",
    inputs="heater 1",
    outputs="temperature 1",
)


def heat_balance(x, u, p):
    return (p.room + p.gain * u - x) / p.lag


def fit(dead):
    params = {"room": 20.0, "gain": 0.5, "lag": gf.Param(100.0, min=1), "dead": dead}
    model = gf.Model.from_ode(heat_balance, params=params, x0=gf.Steady([20.0]), delay="dead")
    return gf.fit(model, data)


result, without = fit(dead=1.0), fit(dead=gf.Param(0.0, fixed=True))
print(result)
print(f"\nWithout dead time, the noise comes out as {without.noise[0]:.3g} K.")
