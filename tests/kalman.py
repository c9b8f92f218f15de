"""A textbook extended Kalman filter, and records with disturbances."""

import itertools
from types import SimpleNamespace

import numpy as np

import greyfit as gf
from reference import complex_step


def linearised(function, x):
    return np.real(function(x)), complex_step(lambda z: np.array(function(z)), x)


def textbook(
    f, h, p, x0, data, q, r, *, is_map=False, lead_in=0, jump=None, delay=0.0, t0=None, P0=0.0
):
    """-2 log L, and each row's filtered state and covariance. The functions take (x, u, p, t), `q`
    and `r` are deviations, and `r` may go by row. Inputs have the zero hold."""
    n, t, Q = len(x0), data.t, np.diag(np.square(q))

    def inputs(time):
        return data.u[max(np.searchsorted(t, time - delay + 1e-9) - 1, 0)]

    def advance(x, P, start, end, live=1.0):
        if is_map:
            after, F = linearised(lambda z: f(z, inputs(start), p, start), x)
            return (after if live else x), F @ P @ F.T + Q * (end - start)

        def rates(z, time, u):
            rate, A = linearised(lambda z: f(z, u, p, time), z[:, 0])
            return np.column_stack([live * rate, A @ z[:, 1:] + z[:, 1:] @ A.T + Q])

        z, cuts = np.column_stack([x, P]), [a for a in t + delay if start + 1e-9 < a < end - 1e-9]
        for a, b in itertools.pairwise([start, *cuts, end]):
            step, u = (b - a) / 24, inputs(a) if live else data.u[0]
            for time in a + step * np.arange(24):
                k1 = rates(z, time, u)
                k2 = rates(z + step / 2 * k1, time + step / 2, u)
                k3 = rates(z + step / 2 * k2, time + step / 2, u)
                z = z + step / 6 * (k1 + 2 * k2 + 2 * k3 + rates(z + step * k3, time + step, u))
        return z[:, 0], z[:, 1:]

    x, P, now = np.array(x0, float), P0 + np.zeros((n, n)), t[0] if t0 is None else t0
    for _ in range(lead_in):
        x, P = advance(x, P, now, now + t[t > t[0]][0] - t[0], live=0.0)
    cost, states, covariances = 0.0, [], []
    for time, y, u, noise in zip(t, data.y, data.u, np.broadcast_to(r, data.y.shape), strict=True):
        if time > now:
            (x, P), now = advance(x, P, now, time), time
        seen = ~np.isnan(y)
        z, C = linearised(lambda x, time=time: h(x, inputs(time), p, time), x)
        e, C = (y - z)[seen], C[seen]
        S = C @ P @ C.T + np.diag(noise[seen] ** 2)
        cost += e @ np.linalg.solve(S, e) + np.linalg.slogdet(2 * np.pi * S)[1]
        gain = np.linalg.solve(S, C @ P).T
        x, P = x + gain @ e, P - gain @ S @ gain.T
        states.append(x)
        covariances.append(P)
        if jump is not None:
            x, J = linearised(lambda x, u=u, time=time: jump(x, u, p, time), x)
            P = J @ P @ J.T
    return SimpleNamespace(cost=cost, x=np.array(states), P=np.array(covariances))


def lag(x, u, p):
    return p.a * x + p.b * u


def lag_model(**options):
    return gf.Model(lag, **{"params": {"a": 0.5, "b": 1.0}, "x0": {"level": 0.0}} | options)


def lag_data(rows=1000, seed=0, q=0.3, r=0.2, feedback=0.0, x0=0.0):
    """With a = 0.9 and b = 0.5. Also the true states."""
    rng, x, table = np.random.default_rng(seed), x0, []
    for target in np.repeat(rng.normal(size=rows // 10), 10):
        y = x + r * rng.normal()
        table.append((y, target - feedback * y, x))
        x = 0.9 * x + 0.5 * table[-1][1] + q * rng.normal()
    y, u, states = np.transpose(table)
    return gf.Data(y=y, u=u), states


def kicked(rhs, p, x0, t, q, r, u=None, seed=0):
    """The first state under noise, by Euler and Maruyama's steps around the midpoint rule."""
    rng, p, x, y = np.random.default_rng(seed), SimpleNamespace(**p), np.array(x0, float), []
    for row, h in enumerate(np.diff(t, append=t[-1]) / 4):
        y.append(x[0] + r * rng.normal())
        now = [] if u is None else [u[row]]
        for _ in range(4):
            x = x + h * np.array(rhs(x + h / 2 * np.array(rhs(x, now, p)), now, p))
            x = x + np.multiply(q, h**0.5) * rng.normal(size=len(x))
    return gf.Data(y=y, u=u, t=t)
