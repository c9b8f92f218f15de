"""Open what was stored."""

from __future__ import annotations

import os

from greyfit._api.result import Result
from greyfit._api.sweep import Sweep
from greyfit._base.arrays import as_path
from greyfit._io.store.results import read_result
from greyfit._sweep.folder import Folder
from greyfit._sweep.outcome import read_outcome


def load(path: str | os.PathLike[str]) -> Result | Sweep:
    """The `Result` that `result.save(path)` wrote, or the finished `Sweep` in a folder.

    Loading runs no code from the file. A result holds its model's graph, so it simulates without
    the source; it holds no data.
    """
    file = as_path(path)
    if file.is_dir():
        return Sweep(read_outcome(Folder.open(file.absolute())))
    return Result(read_result(file), None)
