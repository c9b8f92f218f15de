"""Save a result and load it again. The format is described in docs/formats.md."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np

from greyfit import _core
from greyfit._covariance import Covariance
from greyfit._errors import InputError
from greyfit._optimize.monitor import Iteration
from greyfit._result import Facts, Result
from greyfit._starts import Minimum
from greyfit._store import archive as container
from greyfit._store.archive import Archive
from greyfit._store.models import (
    index,
    listed,
    read_model,
    read_param,
    typed,
    write_model,
    write_param,
)
from greyfit._sweep.folder import Folder
from greyfit._sweep.result import Sweep
from greyfit._trust import Trust

# The facts that JSON can hold as they are.
_PLAIN_FACTS: dict[str, type] = {
    "success": bool,
    "message": str,
    "horizon": int,
    "steps": int,
    "n_measured": int,
    "optimizer": str,
    "inexact": str,
    "seconds": float,
}


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a string or a Path, got {type(path).__name__}")
    return Path(path)


def save(result: Result, path: Any) -> None:
    facts, trust, n = result._facts, result._trust, len(result.names)
    history = [
        [e.iteration, e.horizon, e.cost, e.log10_grad_norm, e.seconds, *e.v] for e in result.history
    ]
    minima = [
        np.concatenate([[m.count, m.horizon, m.cost], *map(np.ravel, m.params.values())])
        for m in result.minima
    ]
    covariance = {name: np.asarray(value) for name, value in vars(trust.covariance).items()}
    document = {
        "written_by": _core.VERSION,
        "model": write_model(result.model),
        "records": [
            {"fingerprint": fingerprint, "x0": write_param(x0)}
            for fingerprint, x0 in zip(result._fingerprints, result._unknowns.x0, strict=True)
        ],
        "fit": {name: getattr(facts, name) for name in _PLAIN_FACTS}
        | {
            "cost": np.array([facts.cost]),
            "silent": facts.silent,
            "weights": None if facts.weights is None else np.array(facts.weights),
            "start": np.array(facts.start),
            "history": np.reshape(history, (len(history), 5 + n)),
            "minima": minima,
        },
        "trust": covariance
        | {"noise": trust.noise, "warnings": trust.warnings, "robust": trust.robust},
    }
    container.write(_as_path(path), document)


def _read_result(archive: Archive) -> Result:
    document, array = archive.document, archive.array
    model, fit, trust = read_model(archive, document["model"]), document["fit"], document["trust"]
    x0 = [read_param(archive, record["x0"]) for record in document["records"]]
    if not x0 or any(state.value.shape != model.x0.value.shape for state in x0):
        raise ValueError("its initial states do not match its model")
    n_outputs, n_flat = len(model._channels[1]), model._flat().value.size
    facts = Facts(
        cost=float(array(fit["cost"], 1)[0]),
        silent={typed(name, str): typed(reason, str) for name, reason in fit["silent"].items()},
        weights=None if fit["weights"] is None else array(fit["weights"], n_outputs).tolist(),
        start=array(fit["start"], n_flat + len(x0) * len(model.states)).tolist(),
        **{name: typed(fit[name], kind) for name, kind in _PLAIN_FACTS.items()},
    )
    physical = sum(param.value.size for param in model.params.values())
    rows = [array(row, 3 + physical) for row in fit["minima"]]
    minima = [
        Minimum(float(row[2]), model._values(row[3:]), int(row[1]), int(row[0])) for row in rows
    ]
    result = Result(model, x0, facts, [], minima)
    n = len(result.names)
    for row in array(fit["history"], None, 5 + n):
        number, horizon, cost, size, seconds = row[:5].tolist()
        result.history.append(Iteration(int(number), cost, size, seconds, row[5:], int(horizon)))
    covariance = Covariance(
        array(trust["finite"], n, n),
        array(trust["null"], n, None),
        array(trust["undetermined"], n) != 0,
        array(trust["unknown"], n) != 0,
        array(trust["rises"], n),
        float(array(trust["freedom"]).item()),
    )
    warnings = tuple(listed(trust["warnings"], str))
    result._trust = Trust(
        covariance, array(trust["noise"], n_outputs), warnings, typed(trust["robust"], bool)
    )
    result._fingerprints = [typed(record["fingerprint"], str) for record in document["records"]]
    index(facts.horizon, facts.steps + 1)
    return result


def load(path: str | os.PathLike[str]) -> Any:
    """The `Result` that `result.save(path)` wrote, or the finished `Sweep` in a folder.

    Loading runs no code from the file. A result holds its model's graph, so it simulates without
    the source; it holds no data.
    """
    file = _as_path(path)
    if file.is_dir():
        return Sweep._from(Folder.open(file.absolute()))
    archive = Archive(file)
    try:
        return _read_result(archive)
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError) as error:
        raise InputError(
            f"{file} is not a valid saved result: {type(error).__name__}: {error}"
        ) from error
