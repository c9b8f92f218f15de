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
    MIN_RUNS,
    SCREEN_SECONDS,
    Evaluation,
    Measure,
    Trial,
    available_cores,
    time_best,
    time_once,
    winner,
)
from benches.workloads import WARM_UP, Array

# A compiled cost and gradient with the record bound: it takes a point, or rows of points.
Gradient = Callable[[Array], tuple[Array, Array]]

# A slow batch is first tried on a record this many times shorter.
PROBE_DIVISOR = 20
# Noise in that short run must not rule out a close contender.
PROBE_MARGIN = 1.25
# A batch that would take this long in single calls counts as slow.
SLOW_SECONDS = 2.0
# A formulation this many times slower than the best on one point is not tried on the batch.
HOPELESS = 3.0
# Unless its batch takes under this in single calls: on tiny models `vmap` reorders the field.
CHEAP_SECONDS = 0.5


def run(case: Case) -> Iterator[Trial]:
    firsts, singles, gradients = {}, {}, {}
    for form in formulations(case.workload):
        firsts[form], gradients[form] = _first_gradient(case, form)
        evaluate = _at(gradients[form], case.point)
        singles[form] = time_best(Measure.SINGLE, str(form), evaluate, SCREEN_SECONDS)
    yield from (*firsts.values(), *singles.values())

    quickest = winner(firsts)
    for _ in range(MIN_RUNS - 1):
        yield _first_gradient(case, quickest)[0]

    best = winner(singles)
    yield time_best(Measure.SINGLE, str(best), _at(gradients[best], case.point))
    if not case.workload.batched:
        return
    spread = _spread(Measure.BATCH_SINGLES, best, gradients[best], case.batch)
    yield spread

    limit = max(HOPELESS * singles[best].seconds, CHEAP_SECONDS / len(case.batch))
    hopeful = {form: trial for form, trial in singles.items() if trial.seconds <= limit}
    yield from _vmaps(case, hopeful, spread.seconds)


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


def _vmaps(case: Case, singles: dict[Formulation, Trial], to_beat: float) -> Iterator[Trial]:
    """Time `vmap` of each formulation, except slow ones that a probe shows to have lost."""
    cores = available_cores()
    forecasts = {
        form: _forecast(case, form) if single.seconds * len(case.batch) > SLOW_SECONDS else 0.0
        for form, single in singles.items()
    }
    # Splitting a `vmap` over the cores can gain a factor of their number.
    bar = to_beat * cores
    trials, gradients = {}, {}
    for form in sorted(forecasts, key=forecasts.__getitem__):
        if forecasts[form] < PROBE_MARGIN * bar:
            trials[form], gradients[form] = _screen_vmap(case, form)
            bar = min(bar, trials[form].seconds)
    if not trials:
        return
    yield from trials.values()

    # XLA runs most vmapped loops on one core, so the other cores are worth a try.
    best = winner(trials)
    chunks = np.array_split(case.batch, cores)
    by_size = {len(chunk): chunk for chunk in chunks}
    compiled = {size: _compile(case, best, chunk) for size, chunk in by_size.items()}
    split = _spread(Measure.BATCH_CHUNKS, best, lambda v: compiled[len(v)](v), chunks)
    yield split
    if trials[best].seconds < PROBE_MARGIN * min(to_beat, split.seconds):
        yield time_best(Measure.BATCH_CALL, str(best), _at(gradients[best], case.batch))


def _screen_vmap(case: Case, form: Formulation) -> tuple[Trial, Gradient]:
    gradient = _compile(case, form, case.batch)
    evaluate = _at(gradient, case.batch)
    return time_best(Measure.BATCH_CALL, str(form), evaluate, SCREEN_SECONDS), gradient


def _forecast(case: Case, form: Formulation) -> float:
    """Seconds for the whole record. It errs low, since a short record is kinder to the cache."""
    rows = case.steps // PROBE_DIVISOR + 2
    probe = replace(case, y=case.y[:rows], u=case.u[:rows])
    return _screen_vmap(probe, form)[0].seconds * case.steps / probe.steps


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


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    # Run on the calling thread: it saves a hand-over, and lets threads run side by side.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    serve(jax.__version__, run)
