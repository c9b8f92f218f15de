"""The traced scalar."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, NoReturn

import numpy as np

from greyfit._base.errors import TraceError
from greyfit._trace.graph import CONDITIONS, STEPWISE, Graph, arguments, constant_values
from greyfit._trace.paths import ACTIVE, record_origins, refuse
from greyfit._trace.raising import raise_if_guarded

REAL = (float, int, np.floating, np.integer, np.bool_, numbers.Real)
# These give whole numbers if the arguments in this range are.
_KEEP_WHOLE = {
    **dict.fromkeys(("add", "sub", "mul", "min", "max", "fmod", "join"), (0, 2)),
    **dict.fromkeys(("neg", "abs", "copysign", "take", "put"), (0, 1)),
    "select": (1, 3),
}

IN_NUMBA: ContextVar[bool] = ContextVar("greyfit_numba", default=False)

SHOWN = "<traced value"
INDEXING = (
    "a traced value cannot be a count, the end of a slice, or an index into this. Index an array "
    "of floats with int(value), or use np.where or np.interp"
)
PLAIN_FLOAT = (
    "a traced value cannot become a plain number here. An array that is to hold traced values must "
    "be made as one of floats, by np.zeros(n) or np.array(a, float); a library's function or "
    "container must be replaced by NumPy's"
)
LEAKED = (
    "a traced value from another trace was used. The function must not keep values between "
    "calls, in a global, an attribute or a cache: make whatever it has to remember a state"
)


def node_of(graph: Graph, value: Any) -> int:
    """The node for a symbol or a real number."""
    if type(value) is not Symbol:
        return graph.constant(value)
    if value.graph is not graph:
        raise refuse(LEAKED)
    return value.node


def _emit(graph: Graph, node: tuple[Any, ...], is_native: bool = False) -> Symbol:
    count = len(graph.nodes)
    index = graph.add(node)
    record_origins(graph, count)
    return Symbol(graph, index, node[0] in CONDITIONS, is_native)


def is_native_number(value: Any) -> bool:
    return value.is_native if type(value) is Symbol else type(value) in (float, int, bool)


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
    node = a if a == b else _emit(graph, ("select", condition.node, a, b)).node
    sides = (if_true, if_false)
    return Symbol(graph, node, all(map(is_condition, sides)), all(map(is_native_number, sides)))


def known(value: Any) -> Any:
    """`value`, as a float if it is a symbol for a constant."""
    if type(value) is Symbol and value.graph.nodes[value.node][0] == "const":
        return value.graph.nodes[value.node][1]
    return value


def is_condition(value: Any) -> bool:
    return value.is_bool if type(value) is Symbol else isinstance(value, bool | np.bool_)


def is_whole_number(symbol: Symbol) -> bool:
    nodes, seen, pending = symbol.graph.nodes, {symbol.node}, [symbol.node]
    while pending:
        node = nodes[pending.pop()]
        if (values := constant_values(node)) is not None:
            if (values % 1 > 0).any():
                return False
        elif node[0] in _KEEP_WHOLE:
            first, last = _KEEP_WHOLE[node[0]]
            pending += set(arguments(node)[first:last]) - seen
            seen.update(pending)
        # What is remembered from another call may be anything.
        elif node[0] not in STEPWISE and node != ("input", -1):
            return False
    return True


def _operator(
    ufunc: np.ufunc, op: str | None = None, *, reflected: bool = False
) -> Callable[[Symbol, Any], Any]:
    """An operator method. With `op`, scalars skip NumPy's dispatch, which costs more than it."""

    def method(self: Symbol, other: Any) -> Any:
        if not isinstance(other, (Symbol, np.ndarray, list, tuple, complex, *REAL)):
            return NotImplemented
        operands: tuple[Any, Any] = (other, self) if reflected else (self, other)
        a, b = operands
        is_native = self.is_native and is_native_number(other)
        if is_native and ufunc in (np.divide, np.floor_divide, np.remainder):
            raise_if_guarded(lambda: b == 0.0, ZeroDivisionError("division by zero"))
        if is_native and ufunc is np.power:
            raise_if_guarded(lambda: (a == 0.0) & (b < 0.0), ZeroDivisionError("division by zero"))
            raise_if_guarded(lambda: abs(ufunc(a, b)) == math.inf, OverflowError("out of range"))
        if op == "mul" and isinstance(other, list | tuple) and is_whole_number(self):
            raise refuse(INDEXING)  # an integer repeats a list
        # NumPy's truth values add and multiply as `or` and `and` do, and others as numbers.
        is_logic = self.is_bool and is_condition(other) and not (is_native or IN_NUMBA.get())
        if op is not None and isinstance(other, REAL) and not is_logic:
            return _emit(
                self.graph, (op, node_of(self.graph, a), node_of(self.graph, b)), is_native
            )
        result = ufunc(a, b)
        if type(result) is Symbol:
            return Symbol(result.graph, result.node, result.is_bool, is_native)
        return result

    return method


class Symbol:
    """A number that is not known yet: a node of a graph that behaves like a NumPy scalar.

    The rules also use one for a whole array. `rules/dispatch.py` connects it to NumPy.
    """

    __slots__ = ("graph", "is_bool", "is_native", "node")

    shape: tuple[int, ...] = ()
    ndim = 0
    size = 1
    dtype = np.dtype(float)
    imag = 0.0

    def __init__(
        self, graph: Graph, node: int, is_bool: bool = False, is_native: bool = False
    ) -> None:
        """On numbers it would be a truth value if `is_bool`, and Python's own if `is_native`."""
        self.graph, self.node, self.is_bool, self.is_native = graph, node, is_bool, is_native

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
    __and__ = __rand__ = _operator(np.bitwise_and)
    __or__ = __ror__ = _operator(np.bitwise_or)
    __xor__ = __rxor__ = _operator(np.bitwise_xor)
    __lshift__ = __rlshift__ = _operator(np.left_shift)
    __rshift__ = __rrshift__ = _operator(np.right_shift)

    def __neg__(self) -> Symbol:
        return _emit(self.graph, ("neg", self.node), self.is_native)

    def __pos__(self) -> Symbol:
        return self

    def __abs__(self) -> Symbol:
        return _emit(self.graph, ("abs", self.node), self.is_native)

    def __invert__(self) -> Any:
        return np.invert(self) if self.is_bool or not is_whole_number(self) else -1 - self

    def __round__(self, ndigits: int | None = None) -> Any:
        rounded: Any = np.round(self, ndigits or 0)
        return rounded.item() if ndigits is None or self.is_native else rounded

    def __bool__(self) -> bool:
        paths = ACTIVE.get()
        if paths is None:
            raise TraceError("a traced value has no truth value outside a trace; use np.where")
        node_of(paths.graph, self)
        is_test = self.graph.nodes[self.node][0] in CONDITIONS
        return paths.decide((self if is_test else self != 0.0).node)

    def __float__(self) -> NoReturn:
        raise refuse(PLAIN_FLOAT, rewriting_may_help=True)

    __int__ = __float__

    def __index__(self) -> NoReturn:
        raise refuse(INDEXING, rewriting_may_help=True)

    def __hash__(self) -> NoReturn:
        # With any hash, `x in {0, 1}` would quietly be false.
        message = "a traced value cannot be looked up in a dict, set or cache; use =="
        raise refuse(message, rewriting_may_help=True)

    def __getattr__(self, name: str) -> NoReturn:
        if not name.startswith("_") and (hasattr(np.float64, name) or hasattr(int, name)):
            raise refuse(f"a traced value has no .{name}. Write it with NumPy's functions")
        raise AttributeError(f"a number has no attribute {name!r}")

    def __repr__(self) -> str:
        return f"{SHOWN} {self.node}>"

    def __format__(self, spec: str) -> str:
        return repr(self)  # a print left in from debugging does no harm

    def __deepcopy__(self, memo: object) -> Symbol:
        return self

    def copy(self) -> Symbol:
        return self

    def item(self) -> Symbol:
        return Symbol(self.graph, self.node, self.is_bool, True)

    tolist = item
    squeeze = conj = conjugate = __copy__ = copy
    real = T = property(copy)

    def flatten(self) -> Any:
        return self.reshape(1)

    ravel = flatten

    def reshape(self, *shape: Any) -> Any:
        return np.atleast_1d(self).reshape(*shape)

    def astype(self, dtype: Any, **options: Any) -> Any:
        return self.reshape(1).astype(dtype)[0]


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
for _ufunc in (np.floor, np.ceil, np.trunc):
    setattr(Symbol, f"__{_ufunc.__name__}__", lambda self, ufunc=_ufunc: ufunc(self).item())

numbers.Real.register(Symbol)  # for np.isscalar
