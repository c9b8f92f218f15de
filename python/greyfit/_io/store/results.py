"""Save a result and load it again. The format is described in docs/formats.md."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

import greyfit._core as core
from greyfit._assess.covariance import Covariance
from greyfit._assess.uncertainty import Uncertainty
from greyfit._base.errors import InputError
from greyfit._io.store.archive import Archive, write_archive
from greyfit._io.store.models import (
    index,
    listed,
    read_model,
    read_param,
    typed,
    write_model,
    write_param,
)
from greyfit._model.unknowns import Unknowns
from greyfit._search.outcome import FitOutcome, FitSummary, Minimum
from greyfit._solve.monitor import Iteration

# The fields of the summary that JSON can hold as they are.
_PLAIN_FIELDS: dict[str, type] = {
    "success": bool,
    "message": str,
    "horizon": int,
    "steps": int,
    "n_measured": int,
    "optimizer": str,
    "inexact": str,
    "seconds": float,
}


def write_result(result: FitOutcome, path: Path) -> None:
    summary, uncertainty, n = result.summary, result.uncertainty(), result.unknowns.size
    history = [
        [e.iteration, e.horizon, e.cost, e.log10_grad_norm, e.seconds, *e.v] for e in result.history
    ]
    minima = [
        np.concatenate([[m.count, m.horizon, m.cost], *map(np.ravel, m.params.values())])
        for m in result.minima
    ]
    covariance = uncertainty.covariance
    document = {
        "written_by": core.VERSION,
        "model": write_model(result.model),
        "records": [
            {"fingerprint": fingerprint, "x0": write_param(x0)}
            for fingerprint, x0 in zip(result.fingerprints(), result.unknowns.x0, strict=True)
        ],
        "fit": {name: getattr(summary, name) for name in _PLAIN_FIELDS}
        | {
            "cost": np.array([summary.cost]),
            "silent": summary.zero_gradients,
            "weights": None if summary.weights is None else np.array(summary.weights),
            "start": np.array(summary.start),
            "history": np.reshape(history, (len(history), 5 + n)),
            "minima": minima,
        },
        "trust": {
            "finite": covariance.finite,
            "null": covariance.null,
            "undetermined": covariance.undetermined,
            "unknown": covariance.unknown,
            "rises": covariance.cost_increases,
            "freedom": np.asarray(covariance.degrees_of_freedom),
            "noise": uncertainty.noise,
            "warnings": uncertainty.warnings,
            "robust": uncertainty.robust,
        },
    }
    write_archive(path, document)


def _read_uncertainty(archive: Archive, fields: Any, n: int, n_outputs: int) -> Uncertainty:
    array = archive.array
    covariance = Covariance(
        array(fields["finite"], n, n),
        array(fields["null"], n, None),
        array(fields["undetermined"], n) != 0,
        array(fields["unknown"], n) != 0,
        array(fields["rises"], n),
        float(array(fields["freedom"]).item()),
    )
    warnings, robust = tuple(listed(fields["warnings"], str)), typed(fields["robust"], bool)
    return Uncertainty(covariance, array(fields["noise"], n_outputs), warnings, robust)


def _read_outcome(archive: Archive) -> FitOutcome:
    document, array = archive.document, archive.array
    model, fit = read_model(archive, document["model"]), document["fit"]
    x0 = [read_param(archive, record["x0"]) for record in document["records"]]
    if not x0 or any(state.value.shape != model.x0.value.shape for state in x0):
        raise ValueError("its initial states do not match its model")
    unknowns, n_outputs = Unknowns.starting_at(model, x0), len(model.output_names)
    summary = FitSummary(
        cost=float(array(fit["cost"], 1)[0]),
        zero_gradients={typed(name, str): typed(why, str) for name, why in fit["silent"].items()},
        weights=None if fit["weights"] is None else array(fit["weights"], n_outputs).tolist(),
        start=array(fit["start"], len(unknowns.all_names)).tolist(),
        **{name: typed(fit[name], kind) for name, kind in _PLAIN_FIELDS.items()},
    )
    index(summary.horizon, summary.steps + 1)
    physical = sum(param.value.size for param in model.physical_params.values())
    minima = [
        Minimum(float(row[2]), model.values_by_name(row[3:]), int(row[1]), int(row[0]))
        for row in (array(reference, 3 + physical) for reference in fit["minima"])
    ]
    history = []
    for row in array(fit["history"], None, 5 + unknowns.size):
        number, horizon, cost, size, seconds = row[:5].tolist()
        history.append(Iteration(int(number), cost, size, seconds, row[5:], int(horizon)))
    return FitOutcome(
        model,
        unknowns,
        summary,
        history,
        minima,
        solution=None,
        saved_fingerprints=tuple(typed(each["fingerprint"], str) for each in document["records"]),
        given_uncertainty=_read_uncertainty(archive, document["trust"], unknowns.size, n_outputs),
    )


def read_result(path: Path) -> FitOutcome:
    archive = Archive(path)
    try:
        return _read_outcome(archive)
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError) as error:
        raise InputError(
            f"{path} is not a valid saved result: {type(error).__name__}: {error}"
        ) from error
