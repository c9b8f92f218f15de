"""Run many tasks that share one problem, on threads or on someone else's executor.

The shared part travels under a key. A worker that does not have it yet says so, and the task goes
out again with it attached, so that workers may come and go.
"""

from __future__ import annotations

import concurrent.futures as futures
import contextlib
import itertools
import os
import pickle
import socket
import sys
import threading
import uuid
from collections import Counter, OrderedDict
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias, TypeVar

import greyfit._core as core
from greyfit._base.errors import InputError
from greyfit._base.progress import Progress

T = TypeVar("T")

# Tasks in flight per worker thread: one running, and one waiting behind it.
DEPTH = 2
# An executor that does not tell its size is taken to have so many threads, until more have been
# seen at work. One that starts a thread for every task would seem to have no end of them.
ASSUMED_THREADS, MOST_THREADS = 16, 4096
# How many shared parts a worker keeps.
KEPT = 4

# Those of this process's own calls, which threads and forked workers find without a copy.
_own: dict[str, tuple[Any, threading.Event]] = {}
_received: OrderedDict[str, Any] = OrderedDict()


class DaskClient(Protocol):
    """What is used of a `dask.distributed.Client`."""

    def get_executor(self, **options: Any) -> futures.Executor: ...

    def nthreads(self) -> Mapping[str, int]: ...


ExecutorLike: TypeAlias = futures.Executor | DaskClient


class _Missing:
    """A worker's answer when it lacks the shared part."""


def _perform(
    task: Callable[[Any, Any], T], key: str, payload: bytes | None, item: Any
) -> T | _Missing:
    shared, abandoned = _own.get(key) or (_received.get(key), threading.Event())
    if shared is None:
        if payload is None:
            return _Missing()
        shared = _received.setdefault(key, pickle.loads(payload))
        while len(_received) > KEPT:
            _received.popitem(last=False)
    # The executor has a task for each core already.
    core.work_alone(abandoned)
    try:
        return task(shared, item)
    except KeyboardInterrupt:
        if abandoned.is_set():
            return _Missing()
        raise
    finally:
        core.work_alone(None)


def _signed(
    task: Callable[[Any, Any], T], key: str, payload: bytes | None, item: Any, serial: int
) -> tuple[tuple[str, int], int, T | _Missing]:
    """The process and the thread that performed a task, and its outcome. The serial number keeps
    Dask's executor from answering a task that is sent again with its first outcome."""
    worker = socket.gethostname(), os.getpid()
    return worker, threading.get_ident(), _perform(task, key, payload, item)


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
        # Dask brings cloudpickle, with which callbacks from a notebook travel too.
        return bytes(sys.modules.get("cloudpickle", pickle).dumps(shared))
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
    *,
    on_threads: bool = True,
) -> Generator[tuple[int, T]]:
    """Yields (index, task(shared, item)) as tasks finish. Without an executor they run
    `on_threads`, or in turn. If the loop ends early, native work in this process is stopped and
    `halt` is set."""
    if executor is None and not on_threads:
        yield from ((index, task(shared, item)) for index, item in enumerate(items))
        return
    key, queue, payload = uuid.uuid4().hex, enumerate(items), None
    pending: dict[futures.Future[Any], tuple[int, Any]] = {}
    asked: Counter[Any] = Counter()
    seen, serial = set[Any](), itertools.count()
    with contextlib.ExitStack() as cleanup:
        if executor is None:
            executor = cleanup.enter_context(futures.ThreadPoolExecutor(core.threads()))
        pool = executor.get_executor(pure=False) if _is_dask(executor) else executor
        abandoned = threading.Event()
        _own[key] = shared, abandoned
        cleanup.callback(_own.pop, key)
        try:
            for turn in itertools.count():
                if turn % 64 == 0 or not pending:
                    threads = _stated_threads(executor)
                window = DEPTH * (threads or min(max(len(seen), ASSUMED_THREADS), MOST_THREADS))
                for index, item in itertools.islice(queue, max(window - len(pending), 0)):
                    pending[pool.submit(_signed, task, key, None, item, next(serial))] = index, item
                if not pending:
                    return
                # With a timeout, since on Windows a plain wait does not see Ctrl-C.
                for future in futures.wait(pending, 0.5, futures.FIRST_COMPLETED).done:
                    (index, item), (worker, thread, outcome) = pending.pop(future), future.result()
                    seen.add((worker, thread))
                    if isinstance(outcome, _Missing):
                        # A worker that has asked once gets it with that task; its others just
                        # retry.
                        payload = payload or _packed(shared)
                        asked[worker] += 1
                        attached = payload if asked[worker] % DEPTH == 1 else None
                        again = pool.submit(_signed, task, key, attached, item, next(serial))
                        pending[again] = index, item
                    else:
                        yield index, outcome
        finally:
            if pending:
                for event in filter(None, (halt, abandoned)):
                    event.set()
            for future in pending:
                future.cancel()


def run_in_order(
    task: Callable[[Any, Any], T],
    shared: Any,
    items: Sequence[Any],
    executor: ExecutorLike | None,
    halt: threading.Event,
    progress: Progress,
    unit: str,
    *,
    on_threads: bool = True,
) -> list[T]:
    """The result for each item. After Ctrl-C the exception has the finished `.results`."""
    results: list[Any] = [None] * len(items)
    tasks = run_tasks(task, shared, items, executor, halt, on_threads=on_threads)
    try:
        with contextlib.closing(tasks), progress.counting(len(items), unit) as advance:
            for index, result in tasks:
                results[index] = result
                advance(1)
    except KeyboardInterrupt as interrupt:
        interrupt.results = results  # type: ignore[attr-defined]
        raise
    return results


def _stated_threads(executor: Any) -> int | None:
    """A Dask client knows its own, and so does the client behind one of its executors."""
    client: Any = executor if _is_dask(executor) else getattr(executor, "_client", None)
    if _is_dask(client):
        return max(int(sum(client.nthreads().values())), 1)
    return getattr(executor, "_max_workers", None)


def worker_threads(executor: Any) -> int:
    return core.threads() if executor is None else _stated_threads(executor) or ASSUMED_THREADS
