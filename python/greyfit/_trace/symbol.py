"""The traced scalar."""

from __future__ import annotations

import numbers
import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np

from greyfit._base.errors import TraceError
from greyfit._trace.graph import Function, Graph
from greyfit._trace.paths import ACTIVE, record_origins, refuse
from greyfit._trace.source import text_at, user_place

REAL = (float, int, np.floating, np.integer, np.bool_, numbers.Real)
_CONDITIONS = frozenset(("lt", "le", "eq", "ne", "and", "or", "not"))

INDEXING = (
    "a traced value cannot be used as an index or a count. Use np.interp for a table, "
    "or np.where or np.select to choose between values"
)
_LEAKED = (
    "a traced value from another trace was used. The function must not keep values between "
    "calls, in a global, an attribute or a cache: make whatever it has to remember a state"
)


def node_of(graph: Graph, value: Any) -> int:
    """The node for a symbol or a real number."""
    if type(value) is not Symbol:
        return graph.constant(value)
    if value.graph is not graph:
        raise refuse(_LEAKED)
    return value.node


def _emit(graph: Graph, node: tuple[Any, ...]) -> Symbol:
    count = len(graph.nodes)
    index = graph.add(node)
    if index == count:
        record_origins(graph, count)
    return Symbol(graph, index)


def apply(op: str, *operands: Any) -> Symbol:
    """One operation of the graph, on operands of which at least one is a symbol."""
    for operand in operands:
        if type(operand) is Symbol:
            graph = operand.graph
            break
    return _emit(graph, (op, *[node_of(graph, operand) for operand in operands]))


def select(condition: Any, if_true: Any, if_false: Any) -> Any:
    """A choice without a branch. Any operand may be a plain number."""
    if type(condition) is not Symbol:
        return if_true if condition else if_false
    graph = condition.graph
    a, b = node_of(graph, if_true), node_of(graph, if_false)
    return if_true if a == b else _emit(graph, ("select", condition.node, a, b))


def call(graph: Graph, function: Function, arguments: Sequence[Any]) -> list[Any]:
    """`function` on symbols or numbers."""
    nodes = [a.node if isinstance(a, Symbol) else graph.constant(a) for a in arguments]
    return [Symbol(graph, node) for node in graph.inline(function, nodes)]


def known(value: Any) -> Any:
    """`value`, as a float if it is a symbol for a constant."""
    if type(value) is Symbol and value.graph.nodes[value.node][0] == "const":
        return value.graph.nodes[value.node][1]
    return value


def is_condition(value: Any) -> bool:
    if type(value) is Symbol:
        return value.graph.nodes[value.node][0] in _CONDITIONS
    return isinstance(value, bool | np.bool_)


def _operator(
    ufunc: np.ufunc, op: str | None = None, *, reflected: bool = False
) -> Callable[[Symbol, Any], Any]:
    """An operator method. With `op`, scalars skip NumPy's dispatch, which costs more than it."""

    def method(self: Symbol, other: Any) -> Any:
        if op is not None and (type(other) is Symbol or isinstance(other, REAL)):
            node = node_of(self.graph, other)
            return _emit(self.graph, (op, node, self.node) if reflected else (op, self.node, node))
        if isinstance(other, (Symbol, np.ndarray, list, tuple, complex, *REAL)):
            return ufunc(other, self) if reflected else ufunc(self, other)
        return NotImplemented

    return method


class Symbol:
    """A number that is not known yet: a node of a graph that behaves like a NumPy scalar.

    `dispatch.py` connects it to NumPy's ufuncs and functions.
    """

    __slots__ = ("graph", "node")

    shape: tuple[int, ...] = ()
    ndim = 0
    size = 1
    dtype = np.dtype(float)
    imag = 0.0

    def __init__(self, graph: Graph, node: int) -> None:
        self.graph = graph
        self.node = node

    __add__ = _operator(np.add, "add")
    __radd__ = _operator(np.add, "add", reflected=True)
    __sub__ = _operator(np.subtract, "sub")
    __rsub__ = _operator(np.subtract, "sub", reflected=True)
    __mul__ = _operator(np.multiply, "mul")
    __rmul__ = _operator(np.multiply, "mul", reflected=True)
    __truediv__ = _operator(np.divide, "div")
    __rtruediv__ = _operator(np.divide, "div", reflected=True)
    __pow__ = _operator(np.power)
    __rpow__ = _operator(np.power, reflected=True)
    __mod__ = _operator(np.remainder)
    __rmod__ = _operator(np.remainder, reflected=True)
    __floordiv__ = _operator(np.floor_divide)
    __rfloordiv__ = _operator(np.floor_divide, reflected=True)
    __divmod__ = _operator(np.divmod)
    __rdivmod__ = _operator(np.divmod, reflected=True)
    __lt__ = _operator(np.less, "lt")
    __gt__ = _operator(np.less, "lt", reflected=True)
    __le__ = _operator(np.less_equal, "le")
    __ge__ = _operator(np.less_equal, "le", reflected=True)
    __eq__ = _operator(np.equal, "eq")
    __ne__ = _operator(np.not_equal, "ne")
    __and__ = __rand__ = _operator(np.logical_and, "and")
    __or__ = __ror__ = _operator(np.logical_or, "or")
    __xor__ = __rxor__ = _operator(np.logical_xor)

    def __neg__(self) -> Symbol:
        return _emit(self.graph, ("neg", self.node))

    def __pos__(self) -> Symbol:
        return self

    def __abs__(self) -> Symbol:
        return _emit(self.graph, ("abs", self.node))

    def __invert__(self) -> Symbol:
        return _emit(self.graph, ("not", self.node))

    def __round__(self, ndigits: int | None = None) -> Any:
        return np.round(self, ndigits or 0)  # type: ignore[call-overload]

    def __bool__(self) -> bool:
        paths = ACTIVE.get()
        if paths is None:
            raise TraceError("a traced value has no truth value outside a trace; use np.where")
        node_of(paths.graph, self)
        return paths.decide((self if is_condition(self) else self != 0.0).node)

    def __float__(self) -> NoReturn:
        raise refuse(_float_advice(text_at(user_place())))

    def __int__(self) -> NoReturn:
        raise refuse(
            "int() and integer arrays need a plain number, but this one is traced. Use np.floor "
            "or np.trunc to round, np.interp for a table, and np.zeros(n) for an array to fill"
        )

    def __index__(self) -> NoReturn:
        raise TraceError(INDEXING)  # not `refuse`: NumPy probes this and recovers

    def __hash__(self) -> NoReturn:
        # With any hash, `x in {0, 1}` would quietly be false.
        raise TraceError("a traced value cannot be looked up in a dict, set or cache; use ==")

    def __repr__(self) -> str:
        return f"<traced value {self.node}>"

    def __format__(self, spec: str) -> str:
        return repr(self)  # a print left in from debugging does no harm

    def __deepcopy__(self, memo: object) -> Symbol:
        return self

    def copy(self) -> Symbol:
        return self

    item = tolist = squeeze = conj = conjugate = __copy__ = copy
    real = T = property(copy)

    def flatten(self) -> Any:
        return self.reshape(1)

    ravel = flatten

    def reshape(self, *shape: Any) -> Any:
        return np.atleast_1d(self).reshape(*shape)  # type: ignore[call-overload]

    def astype(self, dtype: Any, **options: Any) -> Any:
        return self.reshape(1).astype(dtype)[0]


def _float_advice(line: str) -> str:
    call = re.search(r"\bmath\.(\w+)\(", line)
    if call:
        name = re.sub(r"^a(?=sin|cos|tan)", "arc", call[1]).replace("pow", "power")
        if hasattr(np, name) or name in ("erf", "erfc"):
            module = "np" if hasattr(np, name) else "scipy.special"
            return (
                f"math.{call[1]} needs a plain number, but this one is traced. Use {module}.{name}"
            )
    return (
        "a traced value cannot become a plain float. Leave out float(), use NumPy's functions "
        "instead of the math module's (np.sin for math.sin), and create any array that is to hold "
        "traced values inside the function, with np.zeros or np.array"
    )


def forwarding(function: Callable[..., Any]) -> Callable[..., Any]:
    """The method form of a NumPy function."""
    return lambda self, *args, **kwargs: function(self, *args, **kwargs)


# The loops over plain object arrays call a method with the ufunc's name.
_METHODS = (
    "sqrt cbrt exp exp2 expm1 log log2 log10 log1p sin cos tan sinh cosh tanh arcsin arccos arctan "
    "arcsinh arccosh arctanh arctan2 hypot fmod fabs rint deg2rad rad2deg radians degrees "
    "logical_xor sum prod mean min max any all clip round"
)
for _name in _METHODS.split():
    setattr(Symbol, _name, forwarding(getattr(np, _name)))
for _name in ("floor", "ceil", "trunc"):
    setattr(Symbol, f"__{_name}__", forwarding(getattr(np, _name)))

numbers.Real.register(Symbol)  # for np.isscalar
