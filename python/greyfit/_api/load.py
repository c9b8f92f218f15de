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
    """Open a saved result, or a finished sweep.

    Loading runs no code from the file. A result holds its model's graph, so it simulates without
    the source. It holds no data.

    Parameters
    ----------
    path : str or Path
        A file that `Result.save` wrote, or the folder that `sweep` got as `out`.

    Returns
    -------
    Result or Sweep

    Examples
    --------
    >>> import greyfit as gf
    >>> model = gf.Model.from_ode(lambda x, u, p: -p.k * x, params={"k": 1.0}, x0=[5.0])
    >>> gf.fit(model, gf.Data(y=[8, 4, 2], dt=1)).save("decay.greyfit")
    >>> print(gf.load("decay.greyfit").simulate(gf.Data(t=[0, 3])).y[:, 0].round(3))
    [8. 1.]
    """
    file = as_path(path)
    if file.is_dir():
        return Sweep(read_outcome(Folder.open(file.absolute())))
    return Result(read_result(file), None)
