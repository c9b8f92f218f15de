"""The pieces of a saved result: plain values, parameters and graphs, each checked as it is read."""

from __future__ import annotations

from typing import Any, TypeVar

from greyfit._base.arrays import Indices
from greyfit._io.store.archive import Archive
from greyfit._model.param import FIELDS, Param
from greyfit._trace import Function
from greyfit._trace.graph import (
    ARITY,
    MAX_NODES,
    MAX_SIZE,
    STRUCTURAL,
    Node,
    Numbers,
    arguments,
    size_of,
)

T = TypeVar("T")

MAX_ELEMENTS = 1 << 30
_LEAF_ARITY = {"input": 1, "inputs": 2, "const": 1, "array": 1}


def typed(value: Any, kind: type[T]) -> T:
    if type(value) is not kind:
        raise ValueError(f"found {str(value)[:40]!r} where a {kind.__name__} belongs")
    return value


def listed(values: Any, kind: type[T]) -> list[T]:
    return [typed(value, kind) for value in typed(values, list)]


def index(value: Any, count: int) -> int:
    if not 0 <= typed(value, int) < count:
        raise ValueError(f"found {value} where a number below {count} belongs")
    return int(value)


def indices(archive: Archive, reference: Any, bounds: range, *shape: int | None) -> Indices:
    values = archive.array(reference, *shape)
    if not ((bounds.start <= values) & (values < bounds.stop) & (values % 1 == 0)).all():
        raise ValueError(f"it has an index that is not from {bounds.start} to {bounds.stop - 1}")
    return values.astype(int)


def write_param(param: Param) -> dict[str, Any]:
    return {name: getattr(param, name) for name in FIELDS}


def read_param(archive: Archive, fields: Any, per_record: bool = False) -> Param:
    return Param(**{name: archive.array(fields[name]) for name in FIELDS}, per_record=per_record)


def _write_node(node: Node) -> Any:
    if node[0] == "const":
        return ["const", repr(node[1])]
    return ["array", node[1].values] if node[0] == "array" else node


def write_function(function: Function) -> dict[str, Any]:
    return {"nodes": list(map(_write_node, function.nodes)), "outputs": function.outputs}


def _read_node(archive: Archive, op: Any, args: list[Any], n_inputs: int, place: int) -> Node:
    if len(args) != _LEAF_ARITY.get(op, ARITY.get(op)):
        raise ValueError(
            f"its graph has an unknown operation {str(op)[:40]!r} of {len(args)} arguments"
        )
    if op == "const":
        return op, float(typed(args[0], str))
    if op == "array":
        return op, Numbers(archive.array(args[0], None))
    if op == "inputs":
        first = index(args[0], n_inputs)
        return op, first, 2 + index(typed(args[1], int) - 2, n_inputs - first - 1)
    return op, *(index(arg, n_inputs if op == "input" else place) for arg in args)


def _fits(node: Node, nodes: list[Node], sizes: list[int]) -> bool:
    """Whether an operation suits the sizes of its arguments."""
    op, given = node[0], [sizes[arg] for arg in arguments(node)]
    if op not in STRUCTURAL:
        return len(set(given) - {1}) <= 1
    if op in ("join", "take"):
        return True
    kind, count = nodes[node[3]][:2]
    if (
        kind != "const"
        or not 0 <= count <= MAX_SIZE
        or count % 1
        or (count == 0 and op != "search")
    ):
        return False
    if op == "put":
        return given[0] == given[1] and nodes[node[2]][0] in ("const", "array")
    return op == "search" or given[0] % int(count) == given[1] % int(count) == 0


def read_function(archive: Archive, fields: Any, n_inputs: int, n_outputs: int) -> Function:
    nodes: list[Node] = []
    sizes: list[int] = []
    if len(typed(fields["nodes"], list)) > MAX_NODES:
        raise ValueError(f"its graph has more than {MAX_NODES:,} nodes")
    for op, *args in fields["nodes"]:
        node = _read_node(archive, op, args, n_inputs, len(nodes))
        sizes.append(size_of(node, nodes, sizes) if _fits(node, nodes, sizes) else 0)
        if not 1 <= sizes[-1] <= MAX_SIZE:
            raise ValueError(f"in its graph, node {len(nodes)} has arguments of the wrong size")
        nodes.append(node)
    if sum(sizes) > MAX_ELEMENTS:
        raise ValueError(f"its graph has more than {MAX_ELEMENTS:,} elements")
    outputs = tuple(index(output, len(nodes)) for output in typed(fields["outputs"], list))
    function = Function(n_inputs, tuple(nodes), outputs)
    if function.n_outputs != n_outputs:
        raise ValueError(f"its graph has {function.n_outputs} outputs where {n_outputs} belong")
    return function
