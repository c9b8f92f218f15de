"""Right-hand sides as they are pasted from odeint scripts."""

import math
from math import cos, exp, pi, sin, sqrt

import numpy as np
from scipy import constants

from corpus import refused, traces, traces_long

g, L = 9.81, 0.7


@traces
def pendulum(y, u, p, t):
    theta, omega, _ = y
    return [omega, -p.c * omega - g / L * math.sin(theta) + u[0], 0]


@traces
def driven_cart(y, u, p, t):
    force = p.k * cos(2 * pi * 0.3 * t) * exp(-t / 5)
    return (y[1], force - sin(y[0]) * sqrt(1 + y[2] ** 2), -y[2])


@traces
def reactor(y, u, p, t):
    conc, temp = float(y[0]), 350 + 10 * float(y[1])
    rate = 7.2e10 * math.exp(-72750 / (constants.R * temp)) * conc
    return np.array([1 - conc - rate, p.k * rate + math.log(temp / 300), math.log10(temp)])


@traces
def tanks(h, u, p, t):
    flow = p.k * math.copysign(math.sqrt(math.fabs(h[0] - h[1]) + 1e-3), h[0] - h[1])
    return [u[0] - flow, flow - p.c * math.sqrt(max(h[1], 0.01)), 0.0]


@traces
def bicycle(x, u, p, t):
    slip = math.atan2(x[1] + p.c * x[2], 4 + x[0]) - math.radians(u[0])
    return [math.hypot(x[0], x[1]), math.sin(p.k * math.atan(8 * slip)), math.degrees(slip)]


@traces
def inverse_functions(x, u, p, t):
    s = math.tanh(x[0])
    return math.asin(s), math.acos(s / 2), math.atanh(s / 2), math.acosh(5 + x[1]), math.asinh(s)


@traces
def hill(x, u, p, t):
    level = math.pow(abs(x[0]) + 0.1, p.k)
    return level / (1 + level), math.log(4 + x[1], 2), pow(2, x[2]), math.erf(x[0]), math.expm1(t)


@traces
def sawtooth(x, u, p, t):
    return t - math.floor(t), math.ceil(x[0]), math.fmod(x[1], 0.7), x[2] % 1.5, math.trunc(x[0])


@traces
def wrapped_angle(x, u, p, t):
    turns, rest = divmod(5 * x[0], 2 * pi)
    return turns, rest, math.remainder(5 * x[1], math.tau), x[2] // 0.3, *math.modf(x[0])


@traces
def aggregates(x, u, p, t):
    return math.fsum(v * v for v in x), math.prod(x), math.dist(x[:2], u[:2]), math.hypot(*x)


@traces
def step_input(x, u, p, t):
    return [int(t > 1) - x[0], float(t < 4) * p.k, int(x[2]), round(x[1]), round(x[0], 1)]


@traces
def flags_as_numbers(x, u, p, t):
    return (t > 2) + (t > 5), (x[0] > 0) + (x[1] > 0), (t > 2) - (t > 5), (x[0] > 0) * p.k


@traces
def counted_flags(x, u, p, t):
    return sum(v > 0 for v in x), (x > 0).sum(), np.mean(x > u[0]), 1 - (x[0] > 0), -(t > 3)


@traces
def flags_of_floats(x, u, p, t):
    a, b = float(x[0]), x[1].item()
    return (a > 0) + (b > 0), bool(x[0] > 0) + bool(x[1] > 0), (max(a, b) > 0) + (b > 1)


@traces
def flags_of_a_list(x, u, p, t):
    a, b, c = x.tolist()
    return (a > 0) + (b > 0) + (c > 0), (round(x[0]) > 0) + (round(x[1]) > 0)


@traces
def real_parts(x, u, p, t):
    return x.real * p.k.real, x[0].real, np.real(x), x.imag, np.real(x[1]), t.real


@traces
def epidemic(y, u, p, t):
    s, i, r = map(float, y)
    dydt = [0] * 3
    dydt[0] = -p.k * s * i
    dydt[2] = p.c * i - 0.01 * r
    dydt[1] = -dydt[0] - dydt[2]
    return dydt


@traces
def column_vectors(x, u, p, t):
    a = np.array([[0, 1, 0], [-p.k, -p.c, 0], [0, 0, -1]])
    b = np.array([[0], [1], [0]])
    return (a.dot(x.reshape(-1, 1)) + b * u[0]).flatten()


@traces
def imports_inside(x, u, p, t):
    import math as m

    from scipy.special import expit

    return m.cosh(x[0]), expit(x[1])


@traces
def prints_progress(x, u, p, t):
    message = f"t = {t:.2f}, x = {x}"
    return -x * (len(message) > 0)


@traces
def explicit_types(x, u, p, t):
    y = np.asarray(x, dtype=float)
    dx = np.zeros(len(y), dtype=np.float64)
    dx[:] = np.float64(p.k) * y.astype(float)
    return dx + np.array([t, 1, 2], dtype="float64")


@traces
def finite_checks(x, u, p, t):
    if math.isnan(x[0]) or not math.isfinite(x[1]):
        return [0.0, 0.0]
    return [x[0], 1.0 if math.isclose(x[1], x[2], abs_tol=1.0) else x[1]]


@traces
def newton_iterations(x, u, p, t):
    current = 0.0
    for _ in range(6):
        current -= (current + 0.1 * math.sinh(current) - x[0]) / (1 + 0.1 * math.cosh(current))
    return current


@traces
def polynomials(x, u, p, t):
    return np.polyval([0.2, p.k, 1], x[0]), DRAG(x[1]), LIFT(x[2]), DRAG(x), LIFT(x)


DRAG, LIFT = np.poly1d([0.3, 0.0, 1.0]), np.polynomial.Polynomial([0.1, 2.0, -0.4])


@refused("math.gamma is not supported")
def fractional_order(x, u, p, t):
    return x / math.gamma(1 + p.c)  # refused


@refused("`while`")
def iterates_to_convergence(x, u, p, t):
    root = 5 + x[0]
    while abs(root * root - 5 - x[0]) > 1e-9:  # refused
        root = (root + (5 + x[0]) / root) / 2
    return root


@refused("cannot be a count")
def doses_so_far(x, u, p, t):
    return sum(exp(-p.k * (t - n)) for n in range(int(t) + 1))  # refused


@refused("complex")
def phasor(x, u, p, t):
    return (x[0] * np.exp(1j * t)).real  # refused


@refused("array of floats|one of floats")
def integer_result(x, u, p, t):
    dx = np.array([0, 0, 0])
    dx[0] = x[1]  # refused
    return dx


@refused("random numbers")
def process_noise(x, u, p, t):
    return -x + 0.1 * np.random.randn(3)  # noqa: NPY002  # refused


@traces
def integer_arithmetic(x, u, p, t):
    n = int(4 * x[0])
    return n // 3, n % 3, n / 2, abs(n), n**2, (-1) ** n, 2.0**n, -n, ~n, divmod(n, -3)


@traces
def signed_powers(x, u, p, t):
    return np.sign(x[0]) * abs(x[0]) ** 0.5, x[1] ** -2, 10 ** x[2], np.power(p.k, x), x**0


@traces
def scalars_as_arrays(x, u, p, t):
    out = np.zeros_like(t) + np.ones_like(x[0]) * np.asarray(p.k)
    return out, np.atleast_1d(t)[0], np.squeeze(x[:1]), np.array(x[0]).item(), np.full(2, t)


@traces
def rotation(x, u, p, t):
    c, s = cos(x[2]), sin(x[2])
    turn = np.eye(3)
    turn[:2, :2] = [[c, -s], [s, c]]
    return turn.T @ np.array([x[0], x[1], 1]), np.linalg.matrix_power(turn, 2)[0]


@traces
def limits_with_builtins(x, u, p, t):
    return max(min(p.k * x[0], 1), -1), min(x), max(abs(x)), max(x, key=abs), min([t, 2], default=0)


@traces
def switches_as_integers(x, u, p, t):
    on = np.where(x > 0, 1, 0)
    return on * x, (x > 1).astype(int) + (x > 0).astype(int), on.sum(), np.int64(t), 1 - on


@traces
def piecewise_in_time(x, u, p, t):
    return np.piecewise(t, [t < 2, (t >= 2) & (t < 6)], [0, lambda s: s - 2, 4]) * x


@traces
def square_wave(x, u, p, t):
    return (1 if t % 2 < 1 else -1) * x, np.sign(np.sin(t)), int(t) % 2 == 0


@traces
def writes_into_a_result(x, u, p, t):
    dx = np.array([0.0, 0, 0]) + np.arange(3)
    dx[1] = x[0]
    other = np.linspace(0, 1, 3) * g
    other[2] += x[1]
    thirds = np.array(np.arange(3) / 3, float)
    thirds[0] = x[2]
    return dx, other, thirds


@traces
def zero_of_its_own_type(x, u, p, t):
    dx = np.zeros(x.shape, x.dtype)
    dx[...] = np.array(list(x), float)
    return dx + np.zeros((3,), "d") + np.fromiter((v * v for v in x), float)


@refused(r"np.array\(a, float\)")
def writes_into_a_quotient_of_integers(x, u, p, t):
    thirds = np.arange(3) / 3
    thirds[0] = x[2]  # refused
    return thirds


HOLIDAYS = {2, 5, 6}


@traces
def formats_with_percent(x, u, p, t):
    message = "level %.2f at step %d" % (x[0], t)  # noqa: UP031
    return x * bool(message)


@traces
def looks_in_sets(x, u, p, t):
    return (int(t) in {1, 3}) + 2 * (int(t) not in HOLIDAYS) + 4 * (round(x[0]) in {1: "on"})


@traces
def fitted_polynomial(x, u, p, t):
    return np.poly1d(p.w)(x[0]), np.poly1d([1.0, 2.0])(x)


@traces_long
def sorts_long_arrays(x, u, p, t):
    return np.sort(x), np.median(x[:77]), np.sort(x.reshape(8, 15), axis=0), np.sort(x[:5])
