"""Long loops, compilation and copy-free calls in CasADi."""

import contextlib
import shlex
import shutil
import tempfile
import time
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from benches.peers import compiler
from benches.workloads import Array

COMPILE_SECONDS = 30
# Steps in the inner loop. See `fold`.
BLOCK = 100


class SlowCompileError(RuntimeError):
    """The C compiler was stopped at its time limit."""


def fold(step: ca.Function, carry: ca.MX, p: ca.MX, rows: ca.MX) -> ca.MX:
    """The last carry of `step(carry, p, row)` over the columns of `rows`.

    A single `mapaccum` would store a copy of `p` and of the carry for every step, so this runs
    one over blocks and another within each.
    """

    def repeated(function: ca.Function, count: int) -> ca.Function:
        width = function.size2_in(2) * count
        shapes = [step.size_in(0), step.size_in(1), (step.size1_in(2), width)]
        inputs = [ca.MX.sym("input", *shape) for shape in shapes]
        # Reverse mode repeats the rollout at each level of nesting, so the base allows just one.
        carries = function.mapaccum(count, {"base": BLOCK})(*inputs)
        return ca.Function(f"steps{width}", inputs, [carries[:, -1]])

    blocks, rest = divmod(rows.size2(), BLOCK)
    if blocks:
        carry = repeated(repeated(step, BLOCK), blocks)(carry, p, rows[:, : blocks * BLOCK])
    return repeated(step, rest)(carry, p, rows[:, blocks * BLOCK :]) if rest else carry


def flushed(sensitivities: ca.SX) -> ca.SX:
    """Sensitivities to x0 decay into subnormal numbers, on which x86 can be very slow."""
    return ca.if_else(ca.fabs(sensitivities) > 1e-100, sensitivities, 0)


def jit(
    inputs: Sequence[Any], outputs: Sequence[Any], flags: Sequence[str] = compiler.NATIVE
) -> ca.Function:
    bound = ["timeout", str(COMPILE_SECONDS)] if shutil.which("timeout") else []
    tools = {
        "compiler": shlex.join([*bound, *compiler.COMMAND]),
        "linker": shlex.join(compiler.COMMAND),
        "flags": [*flags, "-fno-math-errno"],
        "cleanup": False,
    }
    options = {"jit": True, "compiler": "shell", "jit_options": tools, "jit_cleanup": False}
    start = time.perf_counter()
    # CasADi builds in the working directory.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        try:
            return ca.Function("compiled", inputs, outputs, options)
        except RuntimeError as error:
            if time.perf_counter() - start < COMPILE_SECONDS:
                raise
            raise SlowCompileError(f"still compiling after {COMPILE_SECONDS} s") from error


def bind(function: ca.Function, *inputs: Array) -> Callable[[], list[Array]]:
    """A call on fixed arrays, without the conversion to CasADi's matrices that a plain one makes.

    A row on this side is a column on CasADi's. Each call overwrites the last one's results.
    """
    buffer, trigger = function.buffer()
    arrays = [np.ascontiguousarray(array) for array in inputs]
    outputs = [np.empty(function.size_out(i)[::-1]) for i in range(function.n_out())]
    for i, array in enumerate(arrays):
        buffer.set_arg(i, memoryview(array))
    for i, array in enumerate(outputs):
        buffer.set_res(i, memoryview(array))

    # The trigger holds only raw pointers, so the default argument keeps their owners alive.
    def call(owners: object = (function, buffer, arrays)) -> list[Array]:
        trigger()
        return outputs

    return call
