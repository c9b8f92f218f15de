"""`try` and `except`: a fallback is compiled only where numbers would reach it."""

import contextlib
import math
import warnings

import numpy as np
import scipy.special
from scipy.interpolate import RegularGridInterpolator, interp1d

from corpus import refused, traces

PUMP = interp1d([-1.0, 0.0, 1.5], [3.0, 2.0, 0.5])
MAP = RegularGridInterpolator(([-1.0, 1.0], [-2.0, 0.0, 2.0]), np.arange(6.0).reshape(2, 3))
PROFILE, DOSES, RATES = np.array([1.0, 4.0, 2.0, 3.0]), [5.0, 0.0, 2.5], {0: 1.0, 2: 3.0}


@traces
def root_or_zero(x, u, p, t):
    try:
        return p.k * math.sqrt(x[0])
    except ValueError:
        return 0.0


@traces
def logarithm_with_else(x, u, p, t):
    try:
        value = math.log(x[0])
    except ValueError:
        value = -5.0
    else:
        value *= p.k
    finally:
        offset = math.cos(t)
    return value + offset


@traces
def overflow(x, u, p, t):
    try:
        return 1 / (1 + math.log1p(math.exp(600 * x[0])))
    except OverflowError:
        return -1.0


@traces
def division_by_zero(x, u, p, t):
    try:
        return p.k / int(x[0])
    except ZeroDivisionError:
        return 9.0


@traces
def division_by_a_rounded_value(x, u, p, t):
    try:
        return p.k / round(x[0]) + p.c / max(float(x[1]), 0.0)
    except ZeroDivisionError:
        return 9.0


@traces
def numpy_does_not_raise(x, u, p, t):
    try:
        with np.errstate(all="ignore"):
            return np.nan_to_num(np.sqrt(x[0]), nan=2.0)
    except ValueError:
        return 0.0


@traces
def beyond_a_table(x, u, p, t):
    try:
        return PUMP(x[0])
    except ValueError:
        return -1.0


@traces
def beyond_a_map(x, u, p, t):
    try:
        return MAP((x[0], x[1]))
    except ValueError:
        return -1.0


@traces
def beyond_an_array(x, u, p, t):
    try:
        return PROFILE[int(3 * x[0])]
    except IndexError:
        return 0.0


@traces
def beyond_a_list(x, u, p, t):
    try:
        return DOSES[int(t)]
    except IndexError:
        return DOSES[-1] * p.c


@traces
def missing_key(x, u, p, t):
    try:
        return RATES[int(t)] * x[0]
    except KeyError:
        return 0.0


@traces
def suppressed(x, u, p, t):
    angle = 0.0
    with contextlib.suppress(ValueError):
        angle = math.acos(x[0])
    return angle


class StallError(Exception):
    pass


def lift(angle):
    if abs(angle) > 1:
        raise StallError
    return 2 * angle


@traces
def own_exception(x, u, p, t):
    try:
        return lift(x[0])
    except StallError:
        return 0.3


@traces
def optional_parameter(x, u, p, t):
    try:
        return x * p.missing
    except AttributeError:
        return x * getattr(p, "c", 1.0)


@traces
def length_or_scalar(x, u, p, t):
    try:
        return x * len(p.k)
    except TypeError:
        return x * p.k


@traces
def quiet_warnings(x, u, p, t):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return math.exp(x[0])


@refused("gamma is not supported")
def swallows_a_refusal(x, u, p, t):
    try:
        return scipy.special.gamma(4 + x[0])  # refused
    except Exception:
        return 0.0


@refused("read back from text")
def swallows_a_late_failure(x, u, p, t):
    if t < 5:
        return 0.0
    try:
        return float("%.3f" % x[0])  # noqa: UP031  # refused
    except Exception:
        return 0.0


@refused("text")
def swallows_a_round_trip_through_text(x, u, p, t):
    if t < 5:
        return 0.0
    try:
        return float(f"{x[0]:.3f}")  # refused
    except ValueError:
        return 0.0


@refused("errstate")
def numpy_is_told_to_raise(x, u, p, t):
    try:
        with np.errstate(invalid="raise"):  # refused
            return np.sqrt(x[0] + 1)
    except FloatingPointError:
        return 0.0


@refused("not supported")
def swallows_an_unknown_option(x, u, p, t):
    if t < 5:
        return 0.0
    try:
        return np.sort(x, stable=True, order=None)[0]  # refused
    except Exception:
        return 0.0


@refused("none may raise")
def validates(x, u, p, t):
    if x[0] < -10:
        raise ValueError("below the floor")  # refused
    return x


@traces
def singular_matrix(x, u, p, t):
    try:
        return np.linalg.solve([[p.k, 1.0], [0.0, int(x[0])]], x[:2])
    except np.linalg.LinAlgError:
        return [5.0, 5.0]


@traces
def negative_power_of_zero(x, u, p, t):
    try:
        return p.k * float(int(x[1])) ** -1
    except ZeroDivisionError:
        return 7.0


@refused("left_shift is not supported")
def swallows_a_shift(x, u, p, t):
    try:
        return 1 << int(t) if t > 5 else 0  # refused
    except TypeError:
        return 0


@refused("cannot be a count")
def repeats_a_list(x, u, p, t):
    return len([p.k] * int(t)) if t > 5 else 0  # refused
