"""Arrays of traced values, and conversions between them, plain arrays and nodes."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray

from greyfit._base.arrays import Array
from greyfit._base.errors import TraceError
from greyfit._trace.codes import any_traced, code_of, codes_of, count_nodes, element_node, gathered
from greyfit._trace.graph import Function, Graph
from greyfit._trace.paths import ACTIVE, record_origins, refuse
from greyfit._trace.symbol import LEAKED, PLAIN_FLOAT, REAL, Symbol, is_condition, node_of

Objects = NDArray[Any]

_ELEMENTS = frozenset((Symbol, float, bool))


class SymbolArray(NDArrayOperatorsMixin):
    """Behaves like an array of floats, or of truth values, of which any may be traced.

    `rules/dispatch.py` connects it to NumPy's functions, and gives it its methods and its indexing.
    """

    __slots__ = ("codes", "is_mask", "known_graph", "selection")
    __array_priority__ = 100.0
    __getitem__: Callable[..., Any]
    __setitem__: Callable[..., None]

    if TYPE_CHECKING:

        def __array_ufunc__(self, *args: Any, **options: Any) -> Any: ...
        def __getattr__(self, name: str) -> Any: ...

    def __init__(self, codes: Array, graph: Graph | None = None, is_mask: bool = False) -> None:
        """It shares its `codes` with all its views."""
        self.codes, self.known_graph, self.is_mask = codes, graph, is_mask
        # A whole array and a mask in place of the codes; see `rules/masks.py`.
        self.selection: tuple[SymbolArray, SymbolArray] | None = None

    @property
    def graph(self) -> Graph:
        """An array of plain numbers may get its first traced one through a view."""
        paths = ACTIVE.get()
        if self.known_graph is None and paths is None:
            raise refuse(LEAKED)
        return self.known_graph or paths.graph  # type: ignore[union-attr]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.codes.shape

    @shape.setter
    def shape(self, shape: Any) -> None:
        self.codes = self.codes.reshape(shape)

    @property
    def ndim(self) -> int:
        return self.codes.ndim

    @property
    def size(self) -> int:
        return self.codes.size

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(bool if self.is_mask else float)

    def like(self, codes: Any) -> Any:
        """Some of its codes, or one of them, with their meaning."""
        if isinstance(codes, np.ndarray):
            return SymbolArray(codes, self.known_graph, self.is_mask)
        node = None if codes == codes else element_node(self.graph, int(codes.view(np.int64)))
        if node is None:
            return np.bool_(codes) if self.is_mask else codes
        return Symbol(self.graph, node, self.is_mask)

    def copy(self, order: Any = "C") -> SymbolArray:
        return SymbolArray(self.codes.copy(order), self.known_graph, self.is_mask)

    def __copy__(self, memo: object = None) -> SymbolArray:
        return self.copy()

    __deepcopy__ = __copy__

    def tolist(self) -> Any:
        return [row.tolist() for row in self] if self.ndim else self.item()

    def item(self, *index: Any) -> Any:
        return self.like(np.float64(self.codes.item(*index))).item()

    def __len__(self) -> int:
        return len(self.codes)

    def __iter__(self) -> Iterator[Any]:
        return (self.like(self.codes[index]) for index in range(len(self)))

    def __bool__(self) -> bool:
        return bool(self.item()) if self.size == 1 else bool(self.codes)

    def __float__(self) -> float:
        return float(self.item())

    def __int__(self) -> int:
        return int(self.item())

    def __contains__(self, value: object) -> bool:
        return bool(np.any(self == value))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        """Code that knows nothing of tracing gets objects, which go by Python's operators."""
        if not holds_symbols(self):
            return np.array(concrete(self), dtype) if copy else np.asarray(concrete(self), dtype)
        if dtype is not None and np.dtype(dtype).kind not in "Ob":
            raise refuse(PLAIN_FLOAT)
        return objects(self)

    def __format__(self, spec: str) -> str:
        return format(self.item(), spec) if spec and not self.ndim else repr(self)

    def __repr__(self) -> str:
        return f"SymbolArray({self.tolist()})" if holds_symbols(self) else repr(concrete(self))


def _element(value: Any) -> Any:
    if type(value) in _ELEMENTS:
        return value
    if isinstance(value, REAL):
        return bool(value) if isinstance(value, np.bool_) else float(value)
    if isinstance(value, np.ndarray | SymbolArray) and value.size == 1:
        return _element(value.item())
    raise refuse(_not_a_number(value))


def _not_a_number(value: Any) -> str:
    if isinstance(value, complex | np.complexfloating):
        return "complex numbers cannot be traced. Keep the real and imaginary parts separately"
    found = "None" if value is None else f"the {type(value).__name__} {value!r:.60}"
    return f"expected real numbers, but got {found}"


def objects(value: Any) -> Objects:
    """`value` as an object array with a symbol, a float or a bool for each element."""
    if type(value) is SymbolArray:
        flat = value.codes.ravel()
        items: list[Any] = flat.tolist()
        for place, code in enumerate(flat.view(np.int64).tolist()):
            node = None if items[place] == items[place] else element_node(value.graph, code)
            if node is not None:
                items[place] = Symbol(value.graph, node, value.is_mask)
            elif value.is_mask:
                items[place] = bool(items[place])
        return from_items(items, value.shape)
    array = np.asarray(value)
    if array.dtype.kind in "fiu":
        return array.astype(float, copy=False).astype(object)
    items = array.ravel().tolist()
    if array.dtype == object and _ELEMENTS.issuperset(map(type, items)):
        return array
    return from_items([_element(item) for item in items], array.shape)


def from_items(items: list[Any], shape: tuple[int, ...]) -> Objects:
    return np.fromiter(items, dtype=object, count=len(items)).reshape(shape)


def common_graph(values: Iterable[Any]) -> Graph | None:
    """That of the symbols and the arrays among `values`."""
    graphs = {
        value.graph if type(value) is Symbol else value.known_graph
        for value in values
        if type(value) in (Symbol, SymbolArray)
    } - {None}
    if len(graphs) > 1:
        raise refuse(LEAKED)
    return graphs.pop() if graphs else None


def as_array(value: Any) -> SymbolArray:
    """Any nest of numbers, symbols and arrays. It shares the memory of an array of floats."""
    if type(value) is SymbolArray:
        return value
    if type(value) is Symbol:
        return SymbolArray(np.array(code_of(value.node)).view(float), value.graph, value.is_bool)
    if type(value) in (list, tuple) and SymbolArray in set(map(type, value)):
        parts = [as_array(part) for part in value]
        codes = np.array([part.codes for part in parts])
        return SymbolArray(codes, common_graph(parts), all(part.is_mask for part in parts))
    array = np.asarray(value)
    if array.dtype.kind in "fiub":
        return SymbolArray(array.astype(float, copy=False), None, array.dtype == bool)
    items = objects(array).ravel().tolist()
    codes = np.array([0.0 if type(item) is Symbol else item for item in items], dtype=float)
    places = [place for place, item in enumerate(items) if type(item) is Symbol]
    codes.view(np.int64)[places] = [code_of(items[place].node) for place in places]
    is_mask = bool(items) and all(map(is_condition, items))
    return SymbolArray(codes.reshape(array.shape), common_graph(items), is_mask)


def holds_symbols(value: Any) -> bool:
    if type(value) is Symbol:
        return True
    if type(value) is SymbolArray:
        return any_traced(value.codes)
    if isinstance(value, np.ndarray):
        if value.dtype != object:
            return False
        value = np.asarray(value).ravel().tolist()
    if isinstance(value, list | tuple):
        types = set(map(type, value))
        return Symbol in types or (not types <= _ELEMENTS and any(map(holds_symbols, value)))
    return False


def concrete(value: Any) -> Any:
    """`value`, which holds no symbols, with plain arrays in place of its SymbolArrays."""
    if type(value) is SymbolArray:
        return value.codes.astype(bool) if value.is_mask else value.codes
    if type(value) in (list, tuple):
        return type(value)(map(concrete, value))
    return value


def lift(value: Any) -> Any:
    """A result from NumPy, with its float arrays made able to hold symbols."""
    if type(value) is np.ndarray:
        if holds_symbols(value) or (value.dtype.kind in "fO" and ACTIVE.get() is not None):
            return as_array(value) if value.dtype != object or _is_numeric(value) else value
    elif type(value) in (list, tuple):
        return type(value)(map(lift, value))
    elif type(value) is float:
        return np.float64(value)
    return value


def _is_numeric(array: Objects) -> bool:
    return all(isinstance(item, (*REAL, complex, np.ndarray, SymbolArray)) for item in array.flat)


def as_whole(graph: Graph, array: SymbolArray) -> Symbol:
    """One symbol for all elements."""
    if array.known_graph not in (None, graph):
        raise refuse(LEAKED)
    count = len(graph.nodes)
    node = gathered(graph, array.codes)
    record_origins(graph, count)
    return Symbol(graph, node, array.is_mask)


def from_whole(whole: Any, shape: tuple[int, ...]) -> Any:
    """The array for a symbol with all its elements, or with one number for all of them."""
    if type(whole) is not Symbol:
        return lift(np.full(shape, whole))
    codes = codes_of(whole.graph, whole.node)
    codes = np.full(shape, codes[0]) if codes.size == 1 else codes.reshape(shape)
    return SymbolArray(codes, whole.graph, whole.is_bool)


def new_inputs(graph: Graph, n: int) -> SymbolArray:
    if n >= graph.least_whole:
        return SymbolArray(codes_of(graph, graph.new_input(n)), graph)
    codes = [code_of(graph.new_input()) for _ in range(n)]
    return SymbolArray(np.array(codes, dtype=np.int64).view(float), graph)


def _leaves(values: Any) -> Iterator[Any]:
    if isinstance(values, (Symbol, SymbolArray, *REAL)):
        yield values
    elif isinstance(values, np.ndarray):
        yield from [values] if values.dtype.kind in "fiub" else _leaves(np.ravel(values).tolist())
    elif isinstance(values, list | tuple | range | Iterator):
        for value in values:
            yield from _leaves(value)
    else:
        advice = ". Is a `return` or an `else` missing?" if values is None else ""
        raise TraceError(_not_a_number(values) + advice)


def as_vector(graph: Graph, values: Any) -> SymbolArray:
    """A scalar, or any nest of sequences and arrays, flattened in row-major order."""
    parts = [as_array(leaf) for leaf in _leaves(values)]
    if common_graph(parts) not in (None, graph):
        raise refuse(LEAKED)
    return SymbolArray(np.concatenate([np.empty(0), *(p.codes.ravel() for p in parts)]), graph)


def as_nodes(graph: Graph, values: Any) -> list[int]:
    """Nodes whose elements are those of `as_vector`. Each large array among `values` is one."""
    nodes = []
    for leaf in _leaves(values):
        array = as_array(leaf)
        if stays_whole(graph, array.size, array):
            nodes.append(as_whole(graph, array).node)
        else:
            nodes += [node_of(graph, item) for item in objects(array).flat]
    return nodes


def stays_whole(graph: Graph, size: int, *operands: SymbolArray) -> bool:
    """Whether an operation of `size` elements should be one node. It should not if an operand was
    made number by number, as in a loop: putting those together would cost more than it saves."""
    return size >= graph.least_whole and all(
        4 * operand.size <= size or 4 * count_nodes(operand.codes) <= size for operand in operands
    )


def call(graph: Graph, function: Function, arguments: Any) -> SymbolArray:
    """`function` on the vector of all `arguments`."""
    given = as_vector(graph, arguments).codes
    bits = given.view(np.int64)

    def read(inputs: range) -> int:
        node = element_node(graph, int(bits[inputs.start])) if len(inputs) == 1 else None
        return gathered(graph, given[inputs.start : inputs.stop]) if node is None else node

    outputs = [
        given[output.start : output.stop] if isinstance(output, range) else codes_of(graph, output)
        for output in graph.inline(function, read)
    ]
    return SymbolArray(np.concatenate([np.empty(0), *outputs]), graph)
