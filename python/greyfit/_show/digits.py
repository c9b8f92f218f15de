"""Numbers with as many digits as they deserve."""

from __future__ import annotations

import math

# Of an estimate from exact data, whose error is rounding.
MOST_DIGITS = 9


def _exponent(value: float, digits: int) -> int:
    """The power of ten of the first digit, after rounding to so many."""
    return int(f"{value:.{digits - 1}e}".partition("e")[2])


def _down_to(value: float, place: int) -> str:
    """Rounded to a multiple of 10^place, with an exponent only where that is much shorter."""
    exact, value = value, round(float(value), -place) + 0.0
    first = _exponent(value, 17) if value else place
    if exact and not value and place > 0:
        return significant(exact, 1)
    if -5 <= first < 7:
        return f"{value:.{max(-place, 0)}f}"
    return f"{value:.{max(first - place, 0)}e}" if value else "0"


def significant(value: float, digits: int) -> str:
    if value == 0 or not math.isfinite(value):
        return f"{value:g}"
    return _down_to(value, _exponent(value, digits) - digits + 1)


def with_error(value: float, error: float) -> tuple[str, str]:
    """Both down to the second digit of the error. An infinite error leaves two digits and a ~."""
    if math.isinf(error):
        return f"~{significant(value, 2)}", ""
    if not error > 0 or not math.isfinite(value):
        return f"{value:.6g}", ""
    place = _exponent(error, 2) - 1
    if value and _exponent(value, MOST_DIGITS) - place >= MOST_DIGITS:
        return f"{value:.{MOST_DIGITS}g}", significant(error, 2)
    return _down_to(value, place), significant(error, 2)


def correlation(value: float) -> str:
    """With enough nines to tell it from 1."""
    return f"{value:+.{max(3, 1 - math.floor(math.log10(max(1 - abs(value), 1e-7))))}f}"
