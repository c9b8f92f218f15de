"""Long arrays, which stay whole: stencils, views and updates in place."""

import numpy as np

from corpus import LONG, refused, traces, traces_long

Z = np.linspace(0.0, 1.0, LONG) ** 1.5
DENSE = np.cos(np.outer(np.arange(LONG), np.arange(LONG)))
TRIDIAGONAL = np.eye(LONG, k=1) - 2 * np.eye(LONG) + np.eye(LONG, k=-1)
OLD = np.array([[1.0, 2.0, 0.0], [0.0, 1.0, 3.0]]).view(np.matrix)
SOURCES, TARGETS = np.random.default_rng(0).integers(LONG, size=(2, 300))


@traces_long
def rod(x, u, p, t):
    dx = np.empty_like(x)
    dx[1:-1] = p.k * (x[2:] - 2 * x[1:-1] + x[:-2])
    dx[0], dx[-1] = u[0] - x[0], 0
    return dx


@traces_long
def ring(x, u, p, t):
    return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + p.k


@traces_long
def gradients(x, u, p, t):
    return np.gradient(p.k * np.gradient(x, 0.1), 0.1), np.gradient(x, Z + Z**2, edge_order=2)


@traces
def short_gradients(x, u, p, t):
    return np.gradient(x), np.gradient(p.w, p.k, edge_order=2), np.diff(x, 2), np.ediff1d(x)


@traces_long
def fluxes(x, u, p, t):
    flux = -p.k * np.diff(x, prepend=u[0], append=x[-1])
    return -np.diff(flux), np.diff(x, n=2)


@traces_long
def ghost_cells(x, u, p, t):
    modes = [np.pad(x, 1, mode) for mode in ("edge", "wrap", "reflect")]
    return [y[2:] - y[:-2] for y in (*modes, np.pad(x, 1, constant_values=(u[0], p.k)))]


@traces_long
def odd_reflection(x, u, p, t):
    return np.pad(x, 2, "reflect", reflect_type="odd")


@traces_long
def joined(x, u, p, t):
    a, b = np.r_[u[0], x, 0.0], np.concatenate(([p.k], x, [x[-1]]))
    return a * b + np.hstack([0, np.append(x, t)]) + np.insert(x, [0, 5], [p.c, 1.0])


@traces_long
def convolutions(x, u, p, t):
    same, valid = np.convolve(x, [1, -2, 1], "same"), np.convolve(x, p.w, mode="valid")
    return (
        same,
        valid,
        np.convolve(p.w, x),
        np.correlate(x, p.w, "same"),
        np.correlate(p.w, x),
        np.correlate(p.w, x, "same"),
    )


@traces_long
def running_totals(x, u, p, t):
    return np.cumsum(x) * p.c, np.cumprod(1 + 0.01 * x), np.maximum.accumulate(x), x[::-1].cumsum()


@traces_long
def statistics(x, u, p, t):
    return x.mean(), x.std(), np.max(x), np.ptp(x), np.linalg.norm(x), np.average(x, weights=Z)


@traces_long
def plate(x, u, p, t):
    field = x.reshape(10, 12)
    rate = np.zeros_like(field)
    rate[1:-1, 1:-1] = field[2:, 1:-1] + field[:-2, 1:-1] + field[1:-1, 2:] + field[1:-1, :-2]
    rate[:, 0] += p.k * field.sum(axis=1)
    rate -= field.max(axis=0, keepdims=True)
    return rate.ravel(order="F"), np.gradient(field, 0.5, p.k)


@traces_long
def interleaved(x, u, p, t):
    dx = np.zeros(LONG)
    positions, speeds = dx[0::2], dx[1::2]
    positions += x[1::2]
    speeds -= p.k * np.sin(x[::2])
    speeds[1:] += speeds[:-1]
    return dx


@traces_long
def out_arguments(x, u, p, t):
    out = np.ones(LONG)
    np.multiply(x, p.k, out=out)
    np.exp(out[:50], out=out[:50])
    np.divide(1.0, x, out=out, where=x > 0.5)
    return np.clip(out, -1, 2, out=out)


@traces_long
def masks(x, u, p, t):
    y = x.copy()
    y[y < 0] = 0
    y[Z > 0.5] *= p.k
    return y + np.where((x > 1) | ~(x > -1), x, p.c) + (x > 0) * 2 + np.count_nonzero(x > 1)


@traces_long
def masks_on_both_sides(x, u, p, t):
    rate, hot = np.zeros(LONG), x > 0.5
    rate[hot] = p.k * np.sqrt(x[hot])
    rate[~hot] -= 0.1 * x[~hot] * Z[~hot]
    return rate


@traces_long
def sum_over_a_mask(x, u, p, t):
    return x[x > 0].sum(), np.sum(x[x < -1] ** 2)


@traces
def short_masks(x, u, p, t):
    y = np.zeros(3)
    y[x > 0] = x[x > 0] ** 2
    return y, len(x[x > 1])


@traces_long
def limiter(x, u, p, t):
    a, b = np.diff(x)[:-1], np.diff(x)[1:]
    return 0.5 * (np.sign(a) + np.sign(b)) * np.minimum(abs(a), abs(b))


@traces_long
def pieces(x, u, p, t):
    zones = np.select([x < -1, x < 1], [-1.0, x**3], default=p.k)
    return zones + np.piecewise(x, [x < 0], [lambda v: -v, 2.0]) + np.heaviside(x, 0.5)


@traces_long
def products(x, u, p, t):
    return DENSE @ np.tanh(x) + p.k * TRIDIAGONAL @ x + x @ DENSE[::-1] + x.dot(Z)


@traces_long
def all_pairs(x, u, p, t):
    phase = x[:30]
    return p.k * np.sin(phase[None, :] - phase[:, None]).mean(axis=1) + np.outer(phase, p.w)[:, 2]


@traces_long
def contractions(x, u, p, t):
    a = x.reshape(20, 6)
    return np.einsum("ij,j->i", a, p.w), np.einsum("ij,ik", a, a), np.tensordot(a, p.w, 1), a.T @ a


@traces_long
def network(x, u, p, t):
    flow = p.k * (x[SOURCES] - x[TARGETS])
    dx = np.bincount(TARGETS, flow, LONG)
    np.subtract.at(dx, SOURCES, flow)
    return dx


@traces_long
def split_fields(x, u, p, t):
    a, b, c = np.split(x, 3)
    return np.stack([a * b, b - c, np.flip(c)], axis=1).T.flatten() + np.tile(p.w, 20)


@traces_long
def cell_by_cell(x, u, p, t):
    dx = np.zeros(LONG)
    for i in range(1, LONG):
        dx[i] = x[i - 1] - x[i]
    return p.k * dx + np.repeat(x[:60], 2)


@traces_long
def rows_in_place(x, u, p, t):
    field = x.reshape(3, 40).copy()
    for row, gain in zip(field, p.w, strict=False):
        row *= gain
    field[[0, 2]] = field[[2, 0]]
    return field


@traces
def order_statistics(x, u, p, t):
    return np.sort(x), sorted(x), np.median(x), np.median(p.w)


@traces
def vectorized(x, u, p, t):
    return np.vectorize(lambda v: v if v > 0 else p.c * v)(x), np.apply_along_axis(sum, 0, x)


@traces
def old_matrices(x, u, p, t):
    return np.asarray(p.k * OLD * x.reshape(3, 1)).ravel(), np.asarray(OLD @ x).ravel()


@refused("np.fft.rfft is not supported")
def spectral(x, u, p, t):
    return np.fft.irfft(np.fft.rfft(x), 3)  # refused


@traces_long
def truth_stays_truth(x, u, p, t):
    a, b = x > 0, x > 1
    return a @ b, a.max() + b.max(), np.minimum(a, b) + a, np.append(a, 1) + np.append(b, True)


@traces_long
def stores_flags(x, u, p, t):
    is_wet = np.zeros(LONG, dtype=bool)
    is_wet[1:] = x[1:] > x[:-1]
    np.putmask(is_wet, Z > 0.9, True)
    return x * is_wet + x[x > -2].mean()
