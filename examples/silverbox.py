"""The Silverbox, an electronic Duffing oscillator (Wigren and Schoukens, 2013): 65,062 steps."""

from measured import locate
from scipy.io import loadmat

import greyfit as gf


def duffing(x, u, p):
    y, rate = x
    return [rate, p.b * u[0] - p.c * rate - p.k * y - p.k2 * y**2 - p.k3 * y**3 + p.offset]


signals = loadmat(locate("silverbox/SNLS80mV.mat"), squeeze_me=True)


def record(start, stop):
    """The unit of time is one sample."""
    return gf.Data(u=signals["V1"][start:stop], y=signals["V2"][start:stop], dt=1.0)


model = gf.Model.from_ode(
    duffing,
    output=lambda x, u, p: x[0],
    params={"b": 0.5, "c": 0.07, "k": 0.5, "k3": 1.0, "k2": 0.0, "offset": 0.0},
    x0={"y": 0.0, "rate": 0.0},
    hold="cubic",  # the input is band-limited; held constant, it leaves 13 mV of error
)
result = gf.fit(model, record(40650, 105712))
print(result, end="\n\n")

tests = {"multisine": (105712, 127400), "arrow": (100, 40575), "short arrow": (100, 32100)}
scores = {name: result.simulate(record(*rows), warmup=50).rmse[0] for name, rows in tests.items()}
for name, score in scores.items():
    print(f"test RMSE, {name}: {1000 * score:.3f} mV")
