"""Curves and maps: np.interp, and SciPy's interpolators."""

import numpy as np
from scipy import interpolate
from scipy.interpolate import CubicSpline, PchipInterpolator, RegularGridInterpolator, interp1d

from corpus import refused, traces, traces_long

EVEN, UNEVEN = np.linspace(-2.0, 2.0, 6), np.array([-2.0, -1.7, -0.4, 0.1, 1.2, 2.0])
VALUES, FINE = np.array([0.3, 1.0, 0.8, -0.5, 0.1, 2.0]), np.linspace(-4.0, 4.0, 500)
SURFACE = np.sin(np.add.outer(EVEN, 2 * UNEVEN))
OPEN = {"bounds_error": False, "fill_value": None}


def of_each_state(name, curve):
    def function(x, u, p, t):
        return p.k * curve(x[0]), curve(x)

    function.__qualname__ = name
    traces(function)


for kind in ("linear", "nearest", "nearest-up", "zero", "slinear", "quadratic", "cubic"):
    of_each_state(f"interp1d_{kind}", interp1d(UNEVEN, VALUES, kind, fill_value="extrapolate"))
for kind in ("previous", "next"):
    held = interp1d(UNEVEN, VALUES, kind, bounds_error=False, fill_value=(-1.0, 3.0))
    of_each_state(f"interp1d_{kind}", held)
for name, curve in {
    "interp1d_of_rows": interp1d(EVEN, SURFACE[:2], bounds_error=False, fill_value=0.0),
    "interp1d_unsorted": interp1d([3, -4, 0, 4], [1, 2, 5, 0]),
    "cubic_spline": CubicSpline(UNEVEN, VALUES),
    "natural_spline_slope": CubicSpline(EVEN, VALUES, bc_type="natural").derivative(),
    "periodic_spline": CubicSpline(EVEN / 2, [1, 2, 0, 3, 2, 1], bc_type="periodic"),
    "spline_of_vectors": CubicSpline(EVEN, SURFACE[:3], axis=1),
    "pchip": PchipInterpolator(UNEVEN, VALUES),
    "akima": interpolate.Akima1DInterpolator(2 * UNEVEN, VALUES),
    "hermite": interpolate.CubicHermiteSpline(EVEN, VALUES, VALUES[::-1]),
    "b_spline": interpolate.make_interp_spline(UNEVEN, VALUES, k=5),
    "smoothing_spline": interpolate.UnivariateSpline(FINE, np.sin(FINE), s=0.01),
    "held_spline": interpolate.InterpolatedUnivariateSpline(UNEVEN, VALUES, k=2, ext="const"),
}.items():
    of_each_state(name, curve)

SPLINE, TCK = CubicSpline(UNEVEN, VALUES), interpolate.splrep(UNEVEN, VALUES)
LINEAR_MAP = RegularGridInterpolator((EVEN, UNEVEN), SURFACE, **OPEN)
NEAREST_MAP = RegularGridInterpolator((EVEN, UNEVEN), SURFACE, "nearest", **OPEN)
CUBIC_MAP = RegularGridInterpolator((2 * EVEN, 2 * UNEVEN), SURFACE, "cubic")
CUBE = np.cos(np.arange(216.0)).reshape(6, 6, 6)
VOLUME = RegularGridInterpolator((EVEN[::-1], UNEVEN, EVEN), CUBE, bounds_error=False, fill_value=2)
SHEET = interpolate.RectBivariateSpline(EVEN, UNEVEN, SURFACE)
SCATTERED = interpolate.LinearNDInterpolator([(-9, -9), (9, -9), (0, 9)], [1.0, 2.0, 3.0])


@traces
def plain_interp(x, u, p, t):
    return np.interp(x[0], EVEN, VALUES), np.interp(t, [0, 2, 9], [1, 5, 2], left=0, right=-1)


@traces
def repeated_knots(x, u, p, t):
    return np.interp(t, [0, 3, 3, 6, 6, 10], [0, 0, 1, 2, 0, 1])


@traces
def cam(x, u, p, t):
    return np.interp(90 * t, [0, 100, 250], [0.0, 1.0, 0.4], period=360)


@traces
def fitted_values(x, u, p, t):
    return np.interp(x, UNEVEN, p.w), np.interp(t, [1, 5, 9], [0, p.k, p.c])


@traces
def fitted_knots(x, u, p, t):
    return np.interp(x, [-2.0, p.c, p.c + p.k], [0.0, 1.0, -1.0])


@traces_long
def conductivity_of_each_cell(x, u, p, t):
    return np.interp(x, FINE, np.cos(FINE)) * SPLINE(x) + np.interp(x, EVEN, p.w)


@traces_long
def sensor_within_the_profile(x, u, p, t):
    return np.interp([0.3, p.c, t / 10], np.linspace(0, 1, len(x)), x)


@traces
def spline_derivatives(x, u, p, t):
    return SPLINE(x[0], 1), SPLINE(x[1], nu=2), SPLINE.antiderivative()(x[2]), float(SPLINE(t))


@traces
def fitpack(x, u, p, t):
    return interpolate.splev(x[0], TCK), interpolate.splev(x, TCK, der=1, ext=1)


@traces
def made_in_the_function(x, u, p, t):
    return interp1d(2 * EVEN, VALUES, kind="cubic")(x[0]), CubicSpline(EVEN, VALUES)(x[1])


@traces
def fitted_spline(x, u, p, t):
    return CubicSpline(UNEVEN, p.w, bc_type="clamped")(x)


@traces
def fitted_b_spline(x, u, p, t):
    return interpolate.make_interp_spline(UNEVEN, p.w, k=2)(x[0])


@traces
def fitted_pchip(x, u, p, t):
    return PchipInterpolator(UNEVEN, p.w)(x)


@traces
def fitted_interp1d(x, u, p, t):
    return [interp1d(2 * UNEVEN, p.w, kind=kind)(x[0]) for kind in ("linear", "cubic", "previous")]


@traces
def fitted_interp1d_with_ends(x, u, p, t):
    return interp1d(UNEVEN, p.w, bounds_error=False, fill_value=(p.w[0], p.w[-1]))(x)


@traces
def fitted_map(x, u, p, t):
    return RegularGridInterpolator(([-4, 4], [-4, 0, 4]), p.w.reshape(2, 3))([x[0], x[1]])


@traces
def engine_map(x, u, p, t):
    return LINEAR_MAP([x[0], u[0]])[0], LINEAR_MAP((x[1], x[2])), NEAREST_MAP(x[:2]).item()


# Before version 1.13, SciPy has no spline for a whole grid.
@(traces if hasattr(CUBIC_MAP, "_spline") else refused("not supported"))
def smooth_map(x, u, p, t):
    return CUBIC_MAP(np.array([[x[0], x[1]], [x[2], 0.5]]))  # refused


@traces
def three_axes(x, u, p, t):
    return VOLUME(x), interpolate.interpn((2 * EVEN, 2 * UNEVEN), SURFACE, x[:2])


@traces
def bivariate_spline(x, u, p, t):
    return SHEET(x[0], x[1])[0, 0], SHEET.ev(x, u[0]), SHEET(x[0], x[2], dx=1, grid=False)


@traces_long
def map_of_each_cell(x, u, p, t):
    return LINEAR_MAP(np.column_stack([x, np.full_like(x, u[0])]))


@refused("increasing")
def falling_knots(x, u, p, t):
    return np.interp(x[0], EVEN[::-1], VALUES)  # refused


@refused("library's function")
def scattered_points(x, u, p, t):
    return SCATTERED(x[0], x[1])  # refused


@refused("CubicSpline")
def spline_with_fitted_knots(x, u, p, t):
    return CubicSpline(p.k * EVEN, VALUES)(x[0])  # refused


@traces
def other_kinds_made_in_the_function(x, u, p, t):
    sheet = interpolate.RectBivariateSpline(EVEN, UNEVEN, SURFACE, kx=1, ky=2)
    steps = interpolate.make_interp_spline(UNEVEN, VALUES, k=0)
    return sheet.ev(x[0], x[1]), interpolate.UnivariateSpline(UNEVEN, VALUES, s=0)(x), steps(x)


@traces
def fitted_coefficients(x, u, p, t):
    spline = interpolate.BSpline([-3, -3, -3, -3, -1, 1, 3, 3, 3, 3], p.w, 3)
    return spline(x), spline.derivative()(x[0]), np.polynomial.polynomial.polyval(x, p.w)


@traces
def extrapolates_fitted_values(x, u, p, t):
    knots = np.linspace(-1, 1, 6)
    kinds = ("linear", "nearest", "nearest-up", "zero", "slinear", "quadratic", "cubic")
    return (
        [interp1d(knots, p.w, kind, fill_value="extrapolate")(x) for kind in kinds],
        interp1d(knots, p.w, "previous", fill_value="extrapolate")(abs(x)),
        interp1d(knots, p.w, "next", fill_value="extrapolate")(-abs(x)),
    )


@traces
def fitted_splines_with_end_conditions(x, u, p, t):
    knots = np.linspace(-2, 2, 6)
    return (
        CubicSpline(knots, p.w, bc_type=((1, 0.0), (2, p.k)))(x),
        CubicSpline(knots, p.w, bc_type=("natural", (1, 0.7)))(x),
        CubicSpline(knots, np.r_[p.w[:5], p.w[0]], bc_type="periodic")(x),
        interpolate.make_interp_spline(knots, p.w, bc_type=([(1, p.c)], [(2, 0.0)]))(x),
    )
