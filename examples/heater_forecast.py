"""Both temperatures of Hedengren's Temperature Control Lab, predicted a minute ahead.

Each heater warms its sensor and the other heater. Draughts that nobody measured disturb the
heaters. The model is fitted to the first two thirds of the record, and judged on the rest.
"""

import numpy as np
from measured import locate

import greyfit as gf

FITTED, AHEAD = 400, 60  # rows of about a second

data = gf.Data.read(
    locate("tclab/energy_balance_mimo_data.txt"),
    time="time",
    inputs=["heater 1", "heater 2"],
    outputs=["temperature 1", "temperature 2"],
)


def heat_balance(x, u, p):
    heaters, sensors = x[:2], x[2:]
    flows = p.gain * u + p.room - heaters + p.coupling * (heaters[::-1] - heaters)
    return np.concatenate([flows / p.lag, (heaters - sensors) / p.sensor_lag])


model = gf.Model.from_ode(
    heat_balance,
    output=lambda x, u, p: x[2:],
    params={"gain": [0.5, 0.5], "room": 20.0, "coupling": 0.2, "lag": 150.0, "sensor_lag": 20.0},
    x0={"heater 1": 20.0, "heater 2": 20.0, "sensor 1": 20.0, "sensor 2": 20.0},
)
result = gf.fit(model, data[:FITTED], process_noise=["heater 1", "heater 2"])
print(result, end="\n\n")

forecast = result.predict(data, AHEAD)
rivals = {
    "the filter, a minute ahead": forecast.y,
    "a free run of a plain fit": gf.fit(model, data[:FITTED]).simulate(data).y,
    "the value a minute before": np.roll(data.y, AHEAD, axis=0),
}
scores = {name: np.sqrt(np.mean((y - data.y)[FITTED:] ** 2, axis=0)) for name, y in rivals.items()}
for name, (first, second) in scores.items():
    print(f"RMSE of {name}: {first:.2f} K and {second:.2f} K")
lower, upper = forecast.band(0.95)
covered = np.mean(((lower < data.y) & (data.y < upper))[FITTED:])
print(f"The 95% band holds {covered:.0%} of those values.")
