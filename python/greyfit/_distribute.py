"""Run many tasks that share one problem, on threads or on someone else's executor.

The shared part travels under a key. A worker that does not have it yet says so, and the task goes
out again with it attached, so that workers may come and go.
"""

from __future__ import annotations

import concurrent.futures as futures
import contextlib
import itertools
import pickle
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from greyfit import _core
from greyfit._errors import InputError

T = TypeVar("T")

# Tasks in flight per worker thread: one running, and one waiting behind it.
DEPTH = 2
# How many shared parts a worker keeps.
KEPT = 4

# Those of this process's own calls, which threads and forked workers find without a copy.
_own: dict[str, Any] = {}
_received: OrderedDict[str, Any] = OrderedDict()


class _Missing:
    """A worker's answer when it lacks the shared part."""


def _perform(
    task: Callable[[Any, Any], T], key: str, payload: bytes | None, item: Any
) -> T | _Missing:
    shared = _own.get(key) or _received.get(key)
    if shared is None:
        if payload is None:
            return _Missing()
        shared = _received.setdefault(key, pickle.loads(payload))
        while len(_received) > KEPT:
            _received.popitem(last=False)
    # The executor has a task for each core already.
    _core.work_alone(True)
    try:
        return task(shared, item)
    finally:
        _core.work_alone(False)


def _is_dask(executor: Any) -> bool:
    return hasattr(executor, "get_executor") and hasattr(executor, "nthreads")


def check_executor(executor: Any) -> None:
    if not (executor is None or isinstance(executor, futures.Executor) or _is_dask(executor)):
        raise InputError(
            "executor must be a concurrent.futures.Executor or a Dask Client, got "
            f"{type(executor).__name__}"
        )


def _packed(shared: Any) -> bytes:
    try:
        return pickle.dumps(shared)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise InputError(
            f"the work cannot be sent to other processes: {error}. Traced models always can; "
            "callbacks and update rules must be functions that those processes can import."
        ) from error


def run_tasks(
    task: Callable[[Any, Any], T],
    shared: Any,
    items: Iterable[Any],
    executor: Any,
    halt: threading.Event | None = None,
) -> Iterator[tuple[int, T]]:
    """Yields (index, task(shared, item)) as tasks finish. Without an executor they run on threads.
    If the loop ends early, `halt` is set, for the tasks that are running here to see."""
    key, queue, payload = uuid.uuid4().hex, enumerate(items), None
    pending: dict[futures.Future[Any], tuple[int, Any]] = {}
    with contextlib.ExitStack() as cleanup:
        if executor is None:
            executor = cleanup.enter_context(futures.ThreadPoolExecutor(_core.threads()))
        pool = executor.get_executor(pure=False) if _is_dask(executor) else executor
        _own[key] = shared
        cleanup.callback(_own.pop, key)
        try:
            for turn in itertools.count():
                if turn % 64 == 0 or not pending:
                    window = DEPTH * _worker_threads(executor)
                for index, item in itertools.islice(queue, max(window - len(pending), 0)):
                    pending[pool.submit(_perform, task, key, None, item)] = index, item
                if not pending:
                    return
                # With a timeout, since on Windows a plain wait does not see Ctrl-C.
                for future in futures.wait(pending, 0.5, futures.FIRST_COMPLETED).done:
                    (index, item), outcome = pending.pop(future), future.result()
                    if isinstance(outcome, _Missing):
                        payload = payload or _packed(shared)
                        pending[pool.submit(_perform, task, key, payload, item)] = index, item
                    else:
                        yield index, outcome
        finally:
            if pending and halt is not None:
                halt.set()
            for future in pending:
                future.cancel()


def _worker_threads(executor: Any) -> int:
    if _is_dask(executor):
        return max(int(sum(executor.nthreads().values())), 1)
    return int(getattr(executor, "_max_workers", None) or _core.threads())
