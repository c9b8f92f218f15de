"""Each ufunc in terms of the graph's operations, by name. Every operand is a symbol."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from greyfit._trace.graph import CONDITIONS
from greyfit._trace.paths import refuse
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


def _truth(x: Symbol) -> Symbol:
    """An operand of `&`, `|`, `^` or `~`."""
    is_test = x.graph.nodes[x.node][0] in CONDITIONS
    if x.is_bool or is_test or (type(known(x)) is not Symbol and known(x) in (0, 1)):
        return x
    raise refuse("the bits of a traced number cannot be used. Write n % 2 for n & 1, and so on")


_SAME_NAME = (
    "sqrt cbrt floor rint exp expm1 log log1p sin cos tan sinh cosh tanh erf erfc hypot fmod "
    "copysign"
)
_OPS = {
    **{name: name for name in _SAME_NAME.split()},
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "tan2")},
    "subtract": "sub",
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
    "add": lambda a, b: apply("or" if a.is_bool and b.is_bool else "add", a, b),
    "multiply": lambda a, b: apply("and" if a.is_bool and b.is_bool else "mul", a, b),
    "bitwise_and": lambda a, b: apply("and", _truth(a), _truth(b)),
    "bitwise_or": lambda a, b: apply("or", _truth(a), _truth(b)),
    "bitwise_xor": lambda a, b: apply("not", _truth(a)) != apply("not", _truth(b)),
    "invert": lambda a: apply("not", _truth(a)),
    "greater": lambda a, b: b < a,
    "greater_equal": lambda a, b: b <= a,
    "logical_xor": lambda a, b: apply("not", a) != apply("not", b),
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
    "log_expit": lambda x: -_logaddexp(-x, Symbol(x.graph, x.graph.constant(0.0))),
    "ndtr": lambda x: 0.5 * apply("erfc", x * -math.sqrt(0.5)),
    "xlogy": lambda x, y: select(x == 0.0, 0.0, x * apply("log", y)),
    "exprel": lambda x: select(x == 0.0, 1.0 + 0.5 * x, apply("expm1", x) / x),
}
