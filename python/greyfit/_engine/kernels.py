"""From a stage to its functions, and on to machine code."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

import greyfit._core as core
from greyfit._engine.filter_stage import FilterComposer
from greyfit._engine.stage import Composed, Composer, Signature, Stage
from greyfit._model.integrators import Tolerance
from greyfit._trace import Graph
from greyfit._trace.graph import LEAST_WHOLE


@dataclass(frozen=True)
class _CoreScheme:
    method: str
    substeps: int | None
    has_atol: bool
    is_forgiving: bool
    covariance_order: int


def compose(stage: Stage, *, keep_origins: bool = False) -> Composed:
    """With `keep_origins`, the nodes remember where the user's code made them."""
    # Arrays would only slow down a model that is written out number by number, as P is.
    functions = stage.equations.step, stage.equations.output, stage.equations.jump
    has_loops = any(function.has_loops for function in functions if function is not None)
    is_whole = has_loops and not stage.is_filter
    graph = Graph(keep_origins=keep_origins, least_whole=LEAST_WHOLE if is_whole else math.inf)
    return (FilterComposer if stage.is_filter else Composer)(stage, graph).compose()


def compiled(stage: Stage, backend: str) -> tuple[core.Engine, Signature]:
    """Stages that differ only in the values of their tolerances share their code."""
    if stage.scheme is not None and (tolerance := stage.scheme.tolerance) is not None:
        blank = Tolerance(atol=(0.0,) * len(tolerance.atol))
        stage = replace(stage, scheme=replace(stage.scheme, substeps=blank))
    return compile_stage(stage, backend)


@functools.lru_cache(maxsize=32)
def compile_stage(stage: Stage, backend: str) -> tuple[core.Engine, Signature]:
    composed, scheme, rates = compose(stage), stage.scheme, None
    if scheme is not None and composed.field is not None:
        count = scheme.substeps if isinstance(scheme.substeps, int) else None
        has_atol, is_nudged = len(stage.tolerances()) > 1, stage.outputs == "nudged"
        order = stage.equations.sizes.n_states if stage.is_filter else 0
        settings = _CoreScheme(scheme.method, count, has_atol, is_nudged, order)
        rates = composed.field.for_core(), settings
    engine = core.Engine(composed.row.for_core(), rates, composed.signature, backend)
    return engine, composed.signature
