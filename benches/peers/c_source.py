"""Write a workload as straight-line C: a scalar simulation, or a gradient across vector lanes."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from benches.peers.c_graph import FUNCTIONS, Node, Value, ordered, symbol, tangents
from benches.workloads import Workload

# Two ways to advance the sensitivities S: form the step's Jacobians and take A S + B, or push
# each column of S through the step. Which needs fewer operations depends on the model.
RECURSIONS = ("Jacobians", "tangents")

_PRELUDE = """\
#include <math.h>

#if defined(__x86_64__)
#include <immintrin.h>
/* Sensitivities to x0 decay into subnormal numbers, on which x86 can be very slow. */
#define FLUSH unsigned mode = _mm_getcsr(); _mm_setcsr(mode | 0x8040);
#define RESTORE _mm_setcsr(mode);
#else
#define FLUSH
#define RESTORE
#endif
"""

_SCALAR = """
#define LANES 1
typedef double real;
"""

_VECTOR = """
#if defined(__AVX512F__)
#define LANES 8
#define sqrt _mm512_sqrt_pd
#elif defined(__AVX__)
#define LANES 4
#define sqrt _mm256_sqrt_pd
#else
#define LANES 2
#define sqrt(a) ((real){(sqrt)((a)[0]), (sqrt)((a)[1])})
#endif
typedef double real __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
"""

# `v` and `out` have a row per unknown or result, and a column per member.
_KERNEL = """
void kernel(long steps, long members, const double *restrict v, const double *restrict ys,
            const double *restrict us, double *restrict out) {{
    FLUSH
    for (long member = 0; member < members; member += {copies} * LANES) {{
        const double *y = ys, *u = us;
        {before}
        for (long k = 0; k < steps; k++, u += {inputs}) {{
            y += {states};
            {body}
        }}
        {after}
    }}
    RESTORE
}}
"""


@dataclass(frozen=True)
class Carried:
    """A variable of the loop."""

    now: Node
    first: Value
    next: Value


@dataclass(frozen=True)
class Loop:
    unknowns: list[Node]
    carried: list[Carried]
    results: list[Value]


def simulation(workload: Workload) -> str:
    """A kernel whose one result is the cost."""
    return _PRELUDE + _SCALAR + _kernel(workload, _rollout(workload), 1)


def gradient(workload: Workload, recursion: str, vectors: int) -> str:
    """A kernel whose results are the cost and the gradient, for `vectors` vectors at a time."""
    loop = _with_gradient(_rollout(workload), recursion)
    return _PRELUDE + _VECTOR + _kernel(workload, loop, vectors)


def _rollout(workload: Workload) -> Loop:
    """The loop that carries the states, then the cost. In a name, @ stands for the copy."""
    unknowns = [symbol(f"v{j}_@", varies=False) for j in range(workload.truth.size)]
    p, x0 = workload.unpack(unknowns)
    x = [symbol(f"x{i}_@", varies=True) for i in range(len(x0))]
    u = [symbol(f"u[{i}]", varies=True) for i in range(len(workload.input_mean))]
    moved = workload.advance(lambda state: workload.dynamics(state, u, p, FUNCTIONS), x)
    total = symbol("cost_@", varies=True)
    first, step = (sum(r * r for r in _residuals(state)) for state in (x0, moved))
    states = [Carried(*parts) for parts in zip(x, x0, moved, strict=True)]
    return Loop(unknowns, [*states, Carried(total, first, total + step)], [total])


def _residuals(x: Iterable[Value]) -> list[Value]:
    return [xi - symbol(f"y[{i}]", varies=True) for i, xi in enumerate(x)]


def _with_gradient(loop: Loop, recursion: str) -> Loop:
    states = loop.carried[:-1]
    x0, moved = [state.first for state in states], [state.next for state in states]
    first_residuals, residuals = _residuals(x0), _residuals(moved)
    carried, results = list(loop.carried), list(loop.results)
    for j, unknown in enumerate(loop.unknowns):
        first = tangents(x0, {unknown: 1.0})
        # Entries of this column of S join the loop only once something can make them nonzero.
        live: dict[int, Node] = {}
        column = first
        while True:
            fresh = [i for i, entry in enumerate(column) if entry != 0 and i not in live]
            live |= {i: symbol(f"s{i}_{j}_@", varies=True) for i in fresh}
            column = _advanced(moved, unknown, {states[i].now: live[i] for i in live}, recursion)
            if all(entry == 0 or i in live for i, entry in enumerate(column)):
                break
        carried += [Carried(entry, first[i], column[i]) for i, entry in live.items()]
        half = symbol(f"g{j}_@", varies=True)
        carried.append(Carried(half, _dot(first_residuals, first), _dot(residuals, column, half)))
        results.append(2.0 * half)
    return Loop(loop.unknowns, carried, results)


def _advanced(
    moved: list[Value], unknown: Node, column: dict[Value, Value], recursion: str
) -> list[Value]:
    if recursion == "tangents":
        return tangents(moved, {unknown: 1.0, **column})
    by_state = [tangents(moved, {state: 1.0}) for state in column]
    direct = tangents(moved, {unknown: 1.0})
    return [_dot([a[i] for a in by_state], column.values(), b) for i, b in enumerate(direct)]


def _dot(left: Iterable[Value], right: Iterable[Value], start: Value = 0.0) -> Value:
    return sum((a * b for a, b in zip(left, right, strict=True)), start)


def _kernel(workload: Workload, loop: Loop, copies: int) -> str:
    names: dict[Node, str] = {}

    def text(value: Value) -> str:
        if not isinstance(value, Node):
            return repr(float(value))
        return names[value] if value.args else value.op

    def define(nodes: Iterable[Node]) -> Iterator[str]:
        for node in nodes:
            if node in names:
                continue
            names[node] = f"t{len(names)}_@"
            args = [text(arg) for arg in node.args]
            formula = f" {node.op} ".join(args) if len(args) == 2 else f"{node.op}({args[0]})"
            # The type is inferred because terms of the input alone are scalars.
            yield f"__auto_type {names[node]} = {formula};"

    def cell(array: str, row: int) -> str:
        return f"*(real *)({array} + {row} * members + member + @ * LANES)"

    def interleave(lines: list[str], depth: int) -> str:
        copied = (line.replace("@", str(copy)) for line in lines for copy in range(copies))
        return ("\n" + "    " * depth).join(copied)

    step = ordered(variable.next for variable in loop.carried)
    before = [f"real {v.op} = {cell('v', j)};" for j, v in enumerate(loop.unknowns)]
    before += define(node for node in step if not node.varies)
    before += define(ordered(variable.first for variable in loop.carried))
    before += [f"real {c.now.op} = (real){{0}} + {text(c.first)};" for c in loop.carried]
    body = list(define(step))
    body += [f"real next_{c.now.op} = {text(c.next)};" for c in loop.carried]
    body += [f"{c.now.op} = next_{c.now.op};" for c in loop.carried]
    after = list(define(ordered(loop.results)))
    after += [f"{cell('out', j)} = {text(result)};" for j, result in enumerate(loop.results)]
    return _KERNEL.format(
        copies=copies,
        states=len(workload.x0),
        inputs=len(workload.input_mean),
        before=interleave(before, 2),
        body=interleave(body, 3),
        after=interleave(after, 2),
    )
