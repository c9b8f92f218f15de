"""Save a result and load it again. The format is described in docs/formats.md."""

from __future__ import annotations

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

import greyfit._core as core
from greyfit._assess.covariance import Covariance
from greyfit._assess.factored import Basis, FactoredMatrix
from greyfit._assess.likelihood import Likelihood
from greyfit._assess.uncertainty import Uncertainty
from greyfit._base.arrays import Array, Indices
from greyfit._base.errors import InputError
from greyfit._io.store.archive import Archive, write_archive
from greyfit._io.store.models import read_model, write_model
from greyfit._io.store.rules import read_rule, write_rule
from greyfit._io.store.values import index, indices, listed, read_param, typed, write_param
from greyfit._model.fitted import fitted_records
from greyfit._model.noise import MAX_STATES
from greyfit._model.param import FIELDS, Param, stacked, taken, unjoined, with_fields
from greyfit._model.record_values import GivenValues
from greyfit._model.spec import ModelSpec
from greyfit._model.unknowns import Unknowns
from greyfit._search.outcome import FilterSetting, FitOutcome, FitSummary, Minimum
from greyfit._search.physics import PhysicsSummary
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


def _write_blocks(blocks: Array, places: Indices) -> dict[str, Any] | None:
    return {"values": blocks, "places": places} if blocks.size else None


def _write_noise(result: FitOutcome) -> dict[str, Any] | None:
    model, named, setting = result.unknowns.model, result.unknowns.named, result.filter_setting()
    if model.noise is None or setting is None:
        return None
    return {
        "states": model.noise.states,
        "levels": [write_param(named[name]) for name in model.level_names],
        "spreads": setting.spreads,
        "sqrt_weights": setting.sqrt_weights and list(map(np.atleast_2d, setting.sqrt_weights)),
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
    covariance, unknowns = uncertainty.covariance, result.unknowns
    own = [name for name, param in result.model.params.items() if param.per_record]
    likelihood, physics = result.likelihood(), summary.physics
    document = {
        "written_by": core.VERSION,
        "model": write_model(result.model),
        "records": [
            {"fingerprint": fingerprint, "x0": write_param(taken(unknowns.x0, number))}
            for number, fingerprint in enumerate(result.fingerprints())
        ],
        "own": {name: write_param(unknowns.named[name]) for name in own},
        "given": {"entries": unknowns.given.entries, "values": unknowns.given.values},
        "x0_rules": [
            write_rule(result.model, rule) | {"records": records}
            for rule, records in unknowns.rules
        ],
        "noise": _write_noise(result),
        "fit": {name: getattr(summary, name) for name in _PLAIN_FIELDS}
        | {
            "cost": np.array([summary.cost]),
            "silent": summary.zero_gradients,
            "weights": None if summary.weights is None else np.array(summary.weights),
            "start": np.array(summary.start),
            "percent": result.fit_percent(),
            "physics": physics and asdict(physics) | {"cost": np.array([physics.cost])},
            "likelihood": likelihood and np.array(likelihood),
            "history": np.reshape(history, (len(history), 5 + n)),
            "minima": minima,
        },
        "trust": {
            "finite": covariance.finite.core,
            "loading": covariance.finite.loading,
            "blocks": _write_blocks(covariance.finite.blocks, covariance.finite.own),
            "null": covariance.null.columns,
            "null_blocks": _write_blocks(covariance.null.local, covariance.null.own),
            "undetermined": covariance.undetermined,
            "unknown": covariance.unknown,
            "rises": covariance.cost_increases,
            "freedom": np.asarray(covariance.degrees_of_freedom),
            "noise": uncertainty.noise,
            "warnings": result.warnings(),
            "robust": uncertainty.robust,
        },
    }
    write_archive(path, document)


def _read_blocks(archive: Archive, fields: Any, unknowns: Unknowns) -> tuple[Array, Indices]:
    if fields is None:
        return np.zeros((0, 0, 0)), np.zeros((0, 0), np.intp)
    places = indices(archive, fields["places"], range(-1, unknowns.size), unknowns.n_records, None)
    return archive.array(fields["values"], *places.shape, places.shape[1]), places


def _read_uncertainty(archive: Archive, fields: Any, unknowns: Unknowns) -> Uncertainty:
    array, n, n_outputs = archive.array, unknowns.size, len(unknowns.model.output_names)
    loading = None if fields.get("loading") is None else array(fields["loading"], n, None)
    rank = n if loading is None else loading.shape[1]
    blocks, null_blocks = (
        _read_blocks(archive, fields.get(key), unknowns) for key in ("blocks", "null_blocks")
    )
    covariance = Covariance(
        FactoredMatrix(array(fields["finite"], rank, rank), loading, *blocks),
        Basis(array(fields["null"], n, None), *null_blocks),
        array(fields["undetermined"], n) != 0,
        array(fields["unknown"], n) != 0,
        array(fields["rises"], n),
        float(array(fields["freedom"]).item()),
    )
    warnings, robust = tuple(listed(fields["warnings"], str)), typed(fields["robust"], bool)
    return Uncertainty(covariance, array(fields["noise"], n_outputs), warnings, robust)


def _read_noise(archive: Archive, fields: Any, model: ModelSpec) -> tuple[ModelSpec, list[Param]]:
    """The model with its noise levels, and those as they were fitted."""
    states = [index(state, len(model.states)) for state in typed(fields["states"], list)]
    levels = [read_param(archive, level) for level in typed(fields["levels"], list)]
    shapes = [level.value.shape for level in levels]
    allowed = ((), (len(archive.document["records"]),))
    if (
        states != sorted(set(states))
        or len(model.states) > MAX_STATES
        or shapes[len(states) :] != [()] * len(model.output_names)
        or any(shape not in allowed for shape in shapes)
    ):
        raise ValueError("its noise levels do not match its model")
    declared = [
        Param(**{name: getattr(level, name)[0] for name in FIELDS}, per_record=True)
        if shape
        else level
        for level, shape in zip(levels, shapes, strict=True)
    ]
    return model.with_noise(states, declared), levels


def _read_filter_setting(archive: Archive, fields: Any, model: ModelSpec) -> FilterSetting:
    spreads, stored = archive.array(fields["spreads"], len(model.states)), fields["sqrt_weights"]
    if stored is None:
        return FilterSetting(spreads, None)
    if len(typed(stored, list)) != len(archive.document["records"]):
        raise ValueError("its weights do not match its records")
    n_outputs = len(model.output_names)
    return FilterSetting(spreads, [archive.array(part, None, n_outputs) for part in stored])


def _read_unknowns(archive: Archive, model: ModelSpec) -> Unknowns:
    document, named = archive.document, dict(model.params)
    x0 = [read_param(archive, record["x0"]) for record in document["records"]]
    if not x0 or any(state.value.shape != (len(model.states),) for state in x0):
        raise ValueError("its initial states do not match its model")
    given = GivenValues(np.arange(0), np.empty((len(x0), 0)))
    if (fields := document.get("given")) is not None:
        entries = indices(archive, fields["entries"], range(model.flat_params().value.size), None)
        given = GivenValues(entries, archive.array(fields["values"], len(x0), len(entries)))
    is_given = np.zeros(model.flat_params().value.size, dtype=bool)
    is_given[given.entries] = ~np.isnan(given.values).any(axis=0)
    for (name, param), by_all in zip(
        model.params.items(), unjoined(model.params, is_given).values(), strict=True
    ):
        named[name] = with_fields(param, fixed=param.fixed | by_all)
        if param.per_record:
            named[name] = read_param(archive, document["own"][name])
            if named[name].value.shape != (len(x0), *param.value.shape):
                raise ValueError(f"the values of {name!r} do not match its records")
    rules = []
    for fields in typed(document.get("x0_rules", []), list):
        records = indices(archive, fields["records"], range(len(x0)), None)
        if len(records) == 0 or (np.diff(records) <= 0).any():
            raise ValueError("the records of a rule are not in order")
        rules.append((read_rule(archive, fields, model), records))
    if document.get("noise") is not None:
        model, levels = _read_noise(archive, document["noise"], model)
        named |= zip(model.level_names, levels, strict=True)
    return Unknowns(model, named, stacked(x0), given, tuple(rules))


def _read_outcome(archive: Archive) -> FitOutcome:
    document, array = archive.document, archive.array
    model, fit = read_model(archive, document["model"]), document["fit"]
    unknowns, n_outputs = _read_unknowns(archive, model), len(model.output_names)
    fingerprints = tuple(typed(each["fingerprint"], str) for each in document["records"])
    model = replace(model, fitted_records=fitted_records(unknowns, lambda: fingerprints))
    physical = sum(unknowns.named[name].value.size for name in model.physical_params)
    if (physics := fit.get("physics")) is not None:
        parts = array(physics["percent"], n_outputs), array(physics["values"], physical)
        physics = PhysicsSummary(float(array(physics["cost"], 1)[0]), *parts)
    summary = FitSummary(
        physics=physics,
        cost=float(array(fit["cost"], 1)[0]),
        zero_gradients={typed(name, str): typed(why, str) for name, why in fit["silent"].items()},
        weights=None if fit["weights"] is None else array(fit["weights"], n_outputs).tolist(),
        start=array(fit["start"], len(unknowns.all_names)).tolist(),
        **{name: typed(fit[name], kind) for name, kind in _PLAIN_FIELDS.items()},
    )
    index(summary.horizon, summary.steps + 1)
    minima = [
        Minimum(float(row[2]), unknowns.by_name(row[3:]), int(row[1]), int(row[0]))
        for row in (array(reference, 3 + physical) for reference in fit["minima"])
    ]
    history = []
    for row in array(fit["history"], None, 5 + unknowns.size):
        number, horizon, cost, size, seconds = row[:5].tolist()
        history.append(Iteration(int(number), cost, size, seconds, row[5:], int(horizon)))
    likelihood, noise = None, document.get("noise")
    if fit.get("likelihood") is not None:
        logarithm, n_estimated = array(fit["likelihood"], 2).tolist()
        likelihood = Likelihood(logarithm, int(n_estimated))
    return FitOutcome(
        model,
        unknowns,
        summary,
        history,
        minima,
        solution=None,
        saved_fingerprints=fingerprints,
        given_uncertainty=_read_uncertainty(archive, document["trust"], unknowns),
        saved_fit_percent=None if fit.get("percent") is None else array(fit["percent"], n_outputs),
        saved_likelihood=likelihood,
        saved_filter_setting=None if noise is None else _read_filter_setting(archive, noise, model),
    )


def read_result(path: Path) -> FitOutcome:
    archive = Archive(path)
    try:
        return _read_outcome(archive)
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError) as error:
        raise InputError(
            f"{path} is not a valid saved result: {type(error).__name__}: {error}"
        ) from error
