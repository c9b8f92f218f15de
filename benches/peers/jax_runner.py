"""JAX, any release: time every formulation that has a chance of being the fastest."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from benches.cases import Case, make_case
from benches.peers.exchange import serve
from benches.peers.jax_formulations import Formulation, formulations, value_and_grad
from benches.trials import (
    LONG_RUN_SECONDS,
    MIN_RUNS,
    Evaluation,
    Measure,
    Trial,
    available_cores,
    fastest,
    time_best,
    time_once,
)
from benches.workloads import WARM_UP, Array

# A compiled cost and gradient with the record bound: it takes a point, or rows of points.
Gradient = Callable[[Array], tuple[Array, Array]]

# A slow batch is first tried on a record this many times shorter.
PROBE_DIVISOR = 20
# Noise in that short run must not rule out a close contender.
PROBE_MARGIN = 1.25


def run(case: Case) -> Iterator[Trial]:
    firsts, singles, gradients = {}, {}, {}
    for form in formulations(case.workload):
        firsts[form], gradients[form] = _first_gradient(case, form)
        singles[form] = time_best(Measure.SINGLE, str(form), _at(gradients[form], case.point))
    yield from (*firsts.values(), *singles.values())

    quickest = _winner(firsts)
    for _ in range(MIN_RUNS - 1):
        yield _first_gradient(case, quickest)[0]

    best = _winner(singles)
    yield _spread(Measure.BATCH_SINGLES, best, gradients[best], case.batch)

    vmaps = _time_vmaps(case, singles)
    yield from vmaps.values()

    # XLA runs most vmapped loops on one core, so the other cores are worth a try.
    best = _winner(vmaps)
    chunks = np.array_split(case.batch, available_cores())
    by_size = {len(chunk): chunk for chunk in chunks}
    compiled = {size: _compile(case, best, chunk) for size, chunk in by_size.items()}
    yield _spread(Measure.BATCH_CHUNKS, best, lambda v: compiled[len(v)](v), chunks)


def _compile(case: Case, form: Formulation, like: Array) -> Gradient:
    function = value_and_grad(case.workload, form)
    if like.ndim == 2:
        function = jax.vmap(function, in_axes=(0, None, None))
    y, u = jax.device_put((case.y, case.u))
    compiled = jax.jit(function).lower(like, y, u).compile()

    def gradient(v: Array) -> tuple[Array, Array]:
        cost, grad = compiled(v, y, u)
        return np.asarray(cost), np.asarray(grad)

    return gradient


def _first_gradient(case: Case, form: Formulation) -> tuple[Trial, Gradient]:
    """Time a formulation from its definition, and keep what was compiled."""
    jax.clear_caches()
    warm_up = make_case(WARM_UP, steps=10)
    _compile(warm_up, form, warm_up.point)(warm_up.point)
    compiled = []

    def evaluate() -> tuple[Array, Array]:
        compiled.append(_compile(case, form, case.point))
        return compiled[0](case.point)

    return time_once(Measure.FIRST_GRADIENT, str(form), evaluate), compiled[0]


def _time_vmaps(case: Case, singles: dict[Formulation, Trial]) -> dict[Formulation, Trial]:
    """Time `vmap` of each formulation, except slow ones that a probe shows to have lost."""
    trials, forecasts = {}, {}
    for form, single in singles.items():
        if single.seconds * len(case.batch) < LONG_RUN_SECONDS:
            trials[form] = _time_vmap(case, form)
        else:
            forecasts[form] = _forecast(case, form)
    for form, seconds in sorted(forecasts.items(), key=lambda item: item[1]):
        if not trials or seconds < PROBE_MARGIN * fastest(trials.values()).seconds:
            trials[form] = _time_vmap(case, form)
    return trials


def _time_vmap(case: Case, form: Formulation) -> Trial:
    gradient = _compile(case, form, case.batch)
    return time_best(Measure.BATCH_CALL, str(form), _at(gradient, case.batch))


def _forecast(case: Case, form: Formulation) -> float:
    """Seconds for the whole record. It errs low, since a short record is kinder to the cache."""
    rows = case.steps // PROBE_DIVISOR + 2
    probe = replace(case, y=case.y[:rows], u=case.u[:rows])
    return _time_vmap(probe, form).seconds * case.steps / probe.steps


def _spread(
    measure: Measure, form: Formulation, gradient: Gradient, items: Array | Sequence[Array]
) -> Trial:
    """Time one call per item, with an equal share of the items on each core."""
    cores = available_cores()

    def work(indices: Any) -> list[tuple[Array, Array]]:
        return [gradient(items[i]) for i in indices]

    shares = np.array_split(np.arange(len(items)), cores)
    with ThreadPoolExecutor(cores) as pool:

        def evaluate() -> tuple[Array, Array]:
            results = [result for share in pool.map(work, shares) for result in share]
            costs, grads = zip(*results, strict=True)
            return np.hstack(costs), np.vstack(grads)

        return time_best(measure, str(form), evaluate)


def _at(gradient: Gradient, v: Array) -> Evaluation:
    return lambda: gradient(v)


def _winner(trials: dict[Formulation, Trial]) -> Formulation:
    return min(trials, key=lambda form: trials[form].seconds)


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    # Run on the calling thread: it saves a hand-over, and lets threads run side by side.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    serve(jax.__version__, run)
