"""Each ufunc in terms of the graph's operations, by name. Every operand is a symbol."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from greyfit._trace.symbol import Symbol, apply, known, select

# Rounding error grows with the exponent, so larger ones are left to "pow".
MAX_INTEGER_POWER = 64
MAX_HALF_INTEGER_POWER = 8


def _power(base: Symbol, exponent: Symbol) -> Any:
    n = known(exponent)
    if type(n) is Symbol:
        return apply("pow", base, exponent)
    if n == 0:
        return Symbol(base.graph, base.graph.constant(1.0))
    whole, fraction = divmod(abs(n), 1)
    if fraction == 0 and whole <= MAX_INTEGER_POWER:
        result = _repeated(base, int(whole))
    elif fraction == 0.5 and whole <= MAX_HALF_INTEGER_POWER:
        root = apply("sqrt", base)
        result = _repeated(base, int(whole)) * root if whole else root
    else:
        return apply("pow", base, exponent)
    return result if n > 0 else 1.0 / result


def _repeated(base: Symbol, n: int) -> Any:
    if n == 1:
        return base
    half = _repeated(base, n // 2)
    return half * half * base if n % 2 else half * half


def _remainder(a: Symbol, b: Symbol) -> Any:
    rest, divisor = apply("fmod", a, b), known(b)
    return select(select(divisor < 0.0, rest > 0.0, rest < 0.0), rest + b, rest)


def _by_sign(x: Symbol, negative: float, zero: Any, positive: float) -> Any:
    return select(x < 0.0, negative, select(x > 0.0, positive, zero))


def _logaddexp(a: Symbol, b: Symbol) -> Any:
    # With max and abs, their conventions at a tie would spoil a derivative that exists there.
    high, low = select(a < b, b, a), select(a < b, a, b)
    return select(abs(high) == math.inf, high, high + apply("log1p", apply("exp", low - high)))


def _expit(x: Symbol) -> Any:
    small = apply("exp", select(x < 0.0, x, -x))  # never overflows
    return select(x < 0.0, small, 1.0) / (1.0 + small)


def _ignoring_nan(op: str, a: Symbol, b: Symbol) -> Any:
    return select(a != a, b, select(b != b, a, apply(op, a, b)))


_SAME_NAME = (
    "sqrt cbrt floor rint exp expm1 log log1p sin cos tan sinh cosh tanh erf hypot fmod copysign"
)
_OPS = {
    **{name: name for name in _SAME_NAME.split()},
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "tan2")},
    "add": "add",
    "subtract": "sub",
    "multiply": "mul",
    "divide": "div",
    "negative": "neg",
    "absolute": "abs",
    "fabs": "abs",
    "minimum": "min",
    "maximum": "max",
    "less": "lt",
    "less_equal": "le",
    "equal": "eq",
    "not_equal": "ne",
    "logical_and": "and",
    "logical_or": "or",
    "logical_not": "not",
}

RULES: dict[str, Callable[..., Any]] = {
    **{name: partial(apply, op) for name, op in _OPS.items()},
    "greater": lambda a, b: b < a,
    "greater_equal": lambda a, b: b <= a,
    "logical_xor": lambda a, b: ~a != ~b,
    "positive": lambda x: x,
    "conjugate": lambda x: x,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1.0 / x,
    "power": _power,
    "float_power": _power,
    "remainder": _remainder,
    "floor_divide": lambda a, b: apply("rint", (a - _remainder(a, b)) / b),
    "ceil": lambda x: -apply("floor", -x),
    "trunc": lambda x: apply("copysign", apply("floor", abs(x)), x),
    # floor keeps zero and NaN as they are, and has no derivative.
    "sign": lambda x: _by_sign(x, -1.0, apply("floor", x), 1.0),
    "heaviside": lambda x, zero: _by_sign(x, 0.0, select(x == 0.0, zero, math.nan), 1.0),
    "signbit": lambda x: apply("copysign", 1.0, x) < 0.0,
    "fmin": partial(_ignoring_nan, "min"),
    "fmax": partial(_ignoring_nan, "max"),
    "clip": lambda x, low, high: apply("min", apply("max", x, low), high),
    "log2": lambda x: apply("log", x) / math.log(2),
    "log10": lambda x: apply("log", x) / math.log(10),
    "exp2": lambda x: apply("pow", 2.0, x),
    "exp10": lambda x: apply("pow", 10.0, x),
    "logaddexp": _logaddexp,
    "logaddexp2": lambda a, b: _logaddexp(a * math.log(2), b * math.log(2)) / math.log(2),
    "deg2rad": lambda x: x * (math.pi / 180),
    "radians": lambda x: x * (math.pi / 180),
    "rad2deg": lambda x: x * (180 / math.pi),
    "degrees": lambda x: x * (180 / math.pi),
    "isnan": lambda x: x != x,
    "isinf": lambda x: abs(x) == math.inf,
    "isfinite": lambda x: abs(x) < math.inf,
    "expit": _expit,
    "logit": lambda x: apply("log", x / (1.0 - x)),
    "erfc": lambda x: 1.0 - apply("erf", x),
}
