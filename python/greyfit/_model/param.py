"""Parameters: values, bounds, and which of them are estimated."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from greyfit._base.arrays import Array, Mask, as_floats, read_only
from greyfit._base.errors import InputError

FIELDS = ("value", "min", "max", "fixed", "log")
MAX_PARAMS = 200_000


class Param:
    """A scalar or an array to estimate, with its bounds and options.

    For an array, each option but the last is one value for all entries or an array of that shape.
    The arguments are read-only attributes afterwards.

    Parameters
    ----------
    value : array_like
        The starting value.
    min, max : array_like, optional
        The bounds. A fit never runs the model outside them.
    fixed : bool or array_like
        Whether the value is known, and is not estimated.
    log : bool or array_like
        Whether the optimizer moves its logarithm. That suits a positive value which is known only
        to an order of magnitude.
    per_record : bool
        Whether each record has a value of its own. A result then has a leading axis of records for
        this parameter.

    Examples
    --------
    >>> import greyfit as gf
    >>> gf.Param([2.0, 0.5], min=0, fixed=[True, False])
    Param([2.0, 0.5], min=[0.0, 0.0], fixed=[True, False])
    """

    value: Array
    min: Array
    max: Array
    fixed: Mask
    log: Mask
    per_record: bool = False

    def __init__(
        self,
        value: ArrayLike,
        *,
        min: ArrayLike | None = None,
        max: ArrayLike | None = None,
        fixed: ArrayLike = False,
        log: ArrayLike = False,
        per_record: bool = False,
    ) -> None:
        if not isinstance(per_record, bool | np.bool_):
            raise InputError(f"a Param's per_record must be True or False, got {per_record!r}")
        object.__setattr__(self, "per_record", bool(per_record))
        start = as_floats(value, "a Param's value")
        given = (start, -np.inf if min is None else min, np.inf if max is None else max, fixed, log)
        for name, option in zip(FIELDS, given, strict=True):
            array = as_floats(option, f"a Param's {name}")
            try:
                spread = np.broadcast_to(array, start.shape)
            except ValueError:
                raise InputError(
                    f"a Param's {name} has shape {array.shape}, but its value has {start.shape}"
                ) from None
            field = read_only(spread.astype(bool if name in FIELDS[3:] else float))
            object.__setattr__(self, name, field)
        self._validate()

    def _validate(self) -> None:
        faults = (
            (~np.isfinite(self.value), "must start at a finite value, got {value}"),
            (~(self.min <= self.max), "needs min <= max, got min={min} and max={max}"),
            (
                (self.value < self.min) | (self.value > self.max),
                "starts at {value}, outside its bounds min={min} and max={max}; "
                "move the start or widen the bounds",
            ),
            (self.log & (self.value <= 0), "with log=True must start above zero, got {value}"),
        )
        for wrong, message in faults:
            if wrong.any():
                at = tuple(np.argwhere(wrong)[0].tolist())
                details = {name: getattr(self, name)[at] for name in FIELDS}
                subject = f"entry {list(at)} of a Param" if at else "a Param"
                raise InputError(f"{subject} {message.format(**details)}")

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("a Param cannot be changed; make a new one")

    def __repr__(self) -> str:
        defaults = {"min": -np.inf, "max": np.inf, "fixed": False, "log": False}
        options = [
            f", {name}={getattr(self, name).tolist()}"
            for name, default in defaults.items()
            if (getattr(self, name) != default).any()
        ]
        options += [", per_record=True"] * self.per_record
        return f"Param({self.value.tolist()}{''.join(options)})"


ParamLike: TypeAlias = Param | ArrayLike


def replaced(param: Param, **changes: Any) -> Param:
    fields = {name: changes.get(name, getattr(param, name)) for name in FIELDS}
    return Param(**fields, per_record=param.per_record)


def _assembled(field: Callable[[str], Any]) -> Param:
    """From fields that are known to be valid. Checking takes longer than a short record's run."""
    param = object.__new__(Param)
    for name in FIELDS:
        vars(param)[name] = read_only(np.asarray(field(name)))
    return param


def with_fields(param: Param, **changes: NDArray[Any]) -> Param:
    """As `replaced`, for arrays that have the right shape and type, and valid values."""
    changed = object.__new__(Param)
    vars(changed).update(
        vars(param), **{name: read_only(np.asarray(part)) for name, part in changes.items()}
    )
    return changed


def for_each_record(param: Param) -> Param:
    twin = with_fields(param)
    vars(twin)["per_record"] = True
    return twin


def taken(param: Param, index: Any) -> Param:
    return _assembled(lambda name: getattr(param, name)[index])


def stacked(params: Sequence[Param]) -> Param:
    """Along a new first axis."""
    if all(param is params[0] for param in params):
        return _assembled(lambda name: getattr(params[0], name)[None].repeat(len(params), axis=0))
    return _assembled(lambda name: [getattr(param, name) for param in params])


def joined(params: Iterable[Param]) -> Param:
    """One flat vector of all entries."""
    listed = list(params) or [Param([])]
    return _assembled(lambda name: np.concatenate([getattr(p, name).ravel() for p in listed]))


def unjoined(params: Mapping[str, Param], flat: NDArray[Any]) -> dict[str, NDArray[Any]]:
    """The start of `flat`, laid out as `joined` does it, in the shapes of `params`."""
    parts, start = {}, 0
    for name, param in params.items():
        parts[name] = flat[start : start + param.value.size].reshape(param.value.shape)
        start += param.value.size
    return parts


def bound_sides(param: Param) -> NDArray[np.int_]:
    """-1 where the value is at its lower bound, 1 at its upper, and else 0."""
    # A log parameter reaches its bound through exp, and so only to rounding.
    slack = np.where(param.log, 1e-12 * param.value, 0.0)
    return np.where(param.value - slack <= param.min, -1, param.value + slack >= param.max)


def as_param(value: Any, name: str) -> Param:
    if isinstance(value, Param):
        return value
    try:
        return Param(value)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """`k` for a scalar; `A[0,0]`, `A[0,1]`, … for an array."""
    if not shape:
        return [name]
    indices = itertools.product(*(map(str, range(length)) for length in shape))
    return [f"{name}[{index}]" for index in map(",".join, indices)]


def flat_names(shapes: Iterable[tuple[str, tuple[int, ...]]]) -> list[str]:
    return [entry for name, shape in shapes for entry in entry_names(name, shape)]


def check_count(count: int, limit: int, name: str) -> None:
    if count > limit:
        raise InputError(f"{name} has {count:,} entries, and the limit is {limit:,}")


def read_params(params: Any) -> dict[str, Param]:
    if not isinstance(params, Mapping) or not all(isinstance(name, str) for name in params):
        raise InputError(f"params must be a dict from names to starting values, got {params!r}")
    found = {name: as_param(value, f"params[{name!r}]") for name, value in params.items()}
    check_count(sum(param.value.size for param in found.values()), MAX_PARAMS, "params")
    return found
