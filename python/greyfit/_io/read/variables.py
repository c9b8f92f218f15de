"""Files of named arrays: MAT, HDF5, NPZ and NPY."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Iterator, Mapping
from typing import IO, Any

import numpy as np

from greyfit._base.errors import InputError, warn
from greyfit._base.extras import require
from greyfit._io.read.frames import TRANSPOSED, read_named
from greyfit._io.read.request import Request, matches
from greyfit._io.read.table import Table

# A tree has mappings for structures, lists for cell arrays, and leaves that load an array when
# they are called. So what is not asked for does no harm.
Leaf = Callable[[], Any]


def _flattened(tree: Any, name: str = "") -> Iterator[tuple[str, Leaf | list[Leaf]]]:
    """The leaves, named as in MATLAB. A list has a leaf for each experiment."""
    if isinstance(tree, Mapping):
        for field, value in tree.items():
            yield from _flattened(value, f"{name}.{field}" if name else field)
    elif not isinstance(tree, list):
        yield name, tree
    else:
        cells = [dict(_flattened(cell, "}")) for cell in tree]
        for rest in cells[0] if cells else ():
            leaves: list[Any] = [cell.get(rest) for cell in cells]
            if all(map(callable, leaves)):
                yield name + rest[1:], leaves
        for number, cell in enumerate(cells, 1):
            yield from ((f"{name}{{{number}{rest}", leaf) for rest, leaf in cell.items())


def _column(matrix: Any, number: int, where: str) -> Any:
    """A leaf, or a list of them, for one column of a matrix."""

    def column() -> Any:
        array = np.atleast_1d(np.squeeze(matrix()))
        rows, width = (array := array.reshape(len(array), -1)).shape
        if number >= width:
            raise InputError(f"{where} has no column {number}; they go from 0 to {width - 1}")
        if width > rows:
            warn(f"{where} of shape {array.shape} {TRANSPOSED}")
        return array[:, number]

    return [_column(each, number, where) for each in matrix] if isinstance(matrix, list) else column


def _by_position(leaves: dict[str, Any], source: str) -> list[tuple[str, Any]]:
    """What numbers count: the vectors, or the columns of the only matrix."""
    shapes = {name: np.squeeze(leaf()).shape for name, leaf in leaves.items() if callable(leaf)}
    arrays = [name for name, shape in shapes.items() if shape]
    if all(len(shapes[name]) == 1 for name in arrays):
        return [(name, leaves[name]) for name in arrays]
    if len(arrays) > 1:
        cause = f"has the variables {', '.join(arrays)}, so a number could count in any of them"
        raise InputError(f"{source} {cause}. Name a column of a matrix as in '{arrays[0]}[0]'")
    (name,), width = arrays, min(shapes[arrays[0]][-1], 10_000)
    where = f"{source}: {name or 'its matrix'}"
    return [(name and f"{name}[{i}]", _column(leaves[name], i, where)) for i in range(width)]


def _read_tree(tree: Any, request: Request, source: str) -> Table | list[Table]:
    """A list of tables if the variables are cell arrays, with an experiment in each cell."""
    leaves: dict[str, Any] = dict(_flattened(tree))
    for name in request.names:
        if (part := re.fullmatch(r"(.+)\[(\d+)\]", name)) and not matches(name, list(leaves)):
            for place in matches(part[1], list(leaves)):
                leaves[name] = _column(
                    list(leaves.values())[place], int(part[2]), f"{source}: {part[1]}"
                )
    columns = list(leaves.items())
    if len(request.names) < len(request.measured + request.by) or "" in leaves:
        counted = _by_position(leaves, source)
        columns = counted + [
            each for each in columns if each[0] in request.names and each not in counted
        ]
    names = [name for name, _ in columns]
    wanted = [columns[place][1] for place in request.places(names, source)]

    def table(cell: int, where: str) -> Table:
        def values_at(place: int) -> Any:
            leaf = columns[place][1]
            return np.squeeze((leaf[cell] if isinstance(leaf, list) else leaf)())

        return read_named(names, values_at, request, where)

    counts = {len(leaf) for leaf in wanted if isinstance(leaf, list)}
    if len(counts) > 1:
        raise InputError(
            f"{source}: the cell arrays differ in length; name one cell, as in 'y{{1}}'"
        )
    if not counts:
        return table(0, source)
    return [table(cell, f"{source}, cell {cell + 1}") for cell in range(counts.pop())]


def _tree(value: Any) -> Any:
    """Of what SciPy or NumPy has loaded."""
    if isinstance(value, dict):
        return {name: _tree(each) for name, each in value.items() if not name.startswith("__")}
    array = np.fromiter(value, dtype=object) if isinstance(value, list) else np.asarray(value)
    if array.dtype.names:
        return {name: _tree(array[name]) for name in array.dtype.names}
    if array.dtype == object and array.ndim and array.size:
        # An array of structures that hold one sample each is a table.
        if all(isinstance(c, dict) and all(map(np.isscalar, c.values())) for c in array.flat):
            return {name: _tree([cell.get(name) for cell in array.flat]) for name in array.flat[0]}
        if any(isinstance(cell, dict | list) or np.size(cell) > 1 for cell in array.flat):
            return [_tree(cell) for cell in array.ravel("F")]
        cells = [cell if np.size(cell) else None for cell in array.flat]
        array = np.array(cells, dtype=object).reshape(array.shape)
    return lambda: array


def read_mat(file: Any, request: Request, source: str) -> Table | list[Table]:
    from scipy.io import loadmat

    return _read_tree(_tree(dict(loadmat(file, simplify_cells=True))), request, source)


def read_numpy(file: IO[bytes], request: Request, source: str) -> Table | list[Table]:
    loaded = np.load(file, allow_pickle=False)
    if isinstance(loaded, np.ndarray):
        return _read_tree(_tree(loaded), request, source)
    return _read_tree(
        {name: functools.partial(loaded.get, name) for name in loaded}, request, source
    )


def _unpacked(dataset: Any) -> Any:
    """netCDF files are HDF5, and may hold integers that stand for other numbers."""
    values, attributes = dataset[()], dataset.attrs
    for name in {"_FillValue", "missing_value"} & attributes.keys():
        values = np.where(np.isin(dataset[()], attributes[name]), np.nan, values)
    if {"scale_factor", "add_offset"} & attributes.keys():
        values = np.multiply(values, attributes.get("scale_factor", 1), dtype=np.float64)
        values = values + attributes.get("add_offset", 0)
    return values


def _hdf5_tree(node: Any, above: tuple[Any, ...] = ()) -> Any:
    """MATLAB stores arrays transposed, text as numbers, and cells as references."""
    if node is None or node in above:
        return {}
    kind, above = node.attrs.get("MATLAB_class", b""), (*above, node)
    if isinstance(node, Mapping):
        return {name: _hdf5_tree(node.get(name), above) for name in node if name[0] != "#"}
    if "MATLAB_empty" in node.attrs:
        return lambda: np.empty(0)
    if "MATLAB_object_decode" in node.attrs:
        # What it holds are handles of a table or a datetime, which would pass for data.
        return lambda: np.array(None)
    if "ref" in (node.dtype.metadata or {}):
        cells = [_hdf5_tree(node.file[reference], above) for reference in node[()].flat]
        is_column = all(callable(cell) and np.size(cell()) <= 1 for cell in cells)
        return _tree([np.squeeze(cell())[()] for cell in cells]) if is_column else cells
    if node.dtype.names and not kind:
        return {name: functools.partial(node.__getitem__, name) for name in node.dtype.names}
    if kind == b"char":
        return lambda: np.array(["".join(map(chr, row)) for row in node[()].T])
    return (lambda: node[()].T) if kind else functools.partial(_unpacked, node)


def read_hdf5(file: IO[bytes], request: Request, source: str) -> Table | list[Table]:
    with require("h5py", "Reading HDF5 or a MAT file of version 7.3").File(file, "r") as root:
        return _read_tree(_hdf5_tree(root), request, source)
