"""A progress bar for long work: in a terminal and in Jupyter, but not in a pipe."""

from __future__ import annotations

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

# Work that ends sooner shows nothing.
DELAY = 1.0


def _is_watched() -> bool:
    if "ipykernel" in sys.modules:
        return True
    streams = (sys.stdout, sys.stderr)
    return all(stream is not None and not stream.closed and stream.isatty() for stream in streams)


class Progress:
    def __init__(self, wanted: bool | None) -> None:
        """None shows progress if someone is watching."""
        self.shown = _is_watched() if wanted is None else bool(wanted)
        self.delay = 0.0 if wanted else DELAY

    @contextlib.contextmanager
    def counting(
        self, total: int | None, unit: str, done: int = 0
    ) -> Iterator[Callable[..., None]]:
        """Gives a function of the amount of new work done, and perhaps a remark."""
        started = time.monotonic()
        bar: Any = None
        lock = threading.Lock()

        def advance(amount: int, remark: str = "") -> None:
            with lock:
                draw(amount, remark)

        def draw(amount: int, remark: str) -> None:
            nonlocal bar, done
            done += amount
            if bar is not None:
                bar.set_postfix_str(remark, refresh=False)
                bar.update(amount)
            elif self.shown and time.monotonic() - started >= self.delay:
                # The plain text bar also redraws in Jupyter, where it needs no widgets.
                from tqdm import tqdm

                scaled = (total or 0) >= 10_000
                bar = tqdm(
                    total=total,
                    initial=done,
                    unit=f" {unit}",
                    unit_scale=scaled,
                    leave=False,
                    miniters=0,
                    postfix=remark,
                )

        try:
            yield advance
        finally:
            if bar is not None:
                bar.close()
