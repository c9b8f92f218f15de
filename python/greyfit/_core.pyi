from collections.abc import Sequence
from typing import Any, Self, TypeAlias, final

from greyfit._arrays import Array

__all__ = [
    "VERSION",
    "Engine",
    "Evaluator",
    "Problem",
    "backends",
    "buffer_gradient",
    "buffer_sensitivities",
    "buffer_stability",
    "set_threads",
    "threads",
    "with_jacobian",
    "work_counters",
]

_Function: TypeAlias = tuple[int, Sequence[tuple[Any, ...]], Sequence[int]]

_Report: TypeAlias = tuple[int, list[tuple[float, int]], list[tuple[float, int]]]

VERSION: str

def backends() -> list[str]: ...
def set_threads(count: int) -> None: ...
def threads() -> int: ...
def work_counters() -> tuple[int, int]: ...
def with_jacobian(function: _Function, wrt: Sequence[int]) -> _Function: ...
def buffer_gradient(
    jac_x: Array, jac_p: Array, rho: Array, varrho: Array | None, mode: str, with_x0: bool
) -> Array: ...
def buffer_sensitivities(jac_x: Array, jac_p: Array, out: Array) -> None: ...
def buffer_stability(
    jacobians: Sequence[Array],
    slopes: Sequence[Array],
    truncate: int | None,
    state_sizes: Sequence[float],
    curves: Array,
) -> _Report: ...

@final
class Evaluator:
    def __new__(cls, function: _Function, backend: str) -> Self: ...
    def run(self, rows: int, inputs: Array, out: Array) -> None: ...

@final
class Engine:
    def __new__(cls, function: _Function, signature: object, backend: str) -> Self: ...

@final
class Problem:
    def __new__(cls, engine: Engine, records: Sequence[object], n_unknowns: int) -> Self: ...
    def cost(self, v: Array) -> float: ...
    def gradient(self, v: Array, mode: str) -> tuple[float, Array]: ...
    def costs(self, v: Array, costs: Array) -> None: ...
    def gradients(self, v: Array, mode: str, costs: Array, gradients: Array) -> None: ...
    def trajectory(self, record: int, v: Array, states: Array, outputs: Array) -> None: ...
    def residuals(self, record: int, v: Array, out: Array) -> None: ...
    def jacobian(self, record: int, v: Array, out: Array) -> None: ...
    def stability(
        self,
        record: int,
        v: Array,
        truncate: int | None,
        state_sizes: Sequence[float],
        curves: Array,
    ) -> _Report: ...
    def normals(self, v: Array) -> list[tuple[float, Array, Array]]: ...
