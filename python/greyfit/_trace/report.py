"""Turn a failure during tracing into an error with the user's line and the fix."""

from __future__ import annotations

import dis
from types import TracebackType

from greyfit._base.errors import InputError, TraceError
from greyfit._trace.paths import Paths, Refusal
from greyfit._trace.slots import Mention
from greyfit._trace.source import Place, installed_package, is_user_file, own_place, quote

_LAST_RESORT = "\nCode that cannot be changed can still be fitted with Model.from_callbacks."
_RAISES = (
    "Every branch is traced, whether the data reach it or not, so none may raise or assert. "
    "Remove the check: bound parameters with Param(min=, max=) and states with np.clip"
)
_UNSET = "Every branch is traced, so each must set this variable. Is an `else` missing?"
_NO_ELEMENT = (
    "Every branch is traced, whether the data reach it or not, so each must find its element. To "
    "look for a value among rising ones, use np.searchsorted"
)
_SCIPY = (
    "This routine of SciPy's cannot take traced values. Write it with NumPy's functions, or "
    "tabulate it beforehand and use np.interp or a spline"
)


def remembering(culprit: Mention) -> Refusal:
    message = (
        f"it would have to remember earlier calls, through {culprit.text or 'its object'}. A "
        "model's only memory is its state: make that value one more state, such as 0 or 1 for a "
        "relay, or one state for each place of a delay line"
    )
    return Refusal(TraceError(message), culprit.place())


def explain(error: Exception, paths: Paths, role: str, definition: Place | None) -> InputError:
    """The error to raise for `error`. `definition` is quoted if no line of the user's failed."""
    entries = _entries(error.__traceback__)
    own = [entry for entry in entries if is_user_file(_file(entry))]
    place = own_place([_place(entry) for entry in reversed(own)]) if own else definition
    if paths.refusal is not None:  # NumPy or the user's code may have replaced the first error
        error, place = paths.refusal.error, paths.refusal.place or place
    if isinstance(error, InputError) and not isinstance(error, TraceError):
        error.args = (f"{error}{quote(place)}", *error.args[1:])
        return error

    branch = paths.last_branch()
    original = f"{type(error).__name__}: {error}".removesuffix(": ")
    ending = _LAST_RESORT
    if any(installed_package(_file(entry)) == "scipy" for entry in entries):
        message = _SCIPY if isinstance(error, TraceError) else f"{original}. {_SCIPY}"
    elif isinstance(error, TraceError):
        message = str(error)
        if not own and paths.refusal is None:  # the function ran, but its result is of no use
            ending = branch
    elif branch and own and _is_raise(own[-1]):
        message, ending = f"{original}. {_RAISES}", branch + _LAST_RESORT
    elif branch and isinstance(error, UnboundLocalError):
        message, ending = f"{original}. {_UNSET}", branch
    elif branch and isinstance(error, IndexError):
        message, ending = f"{original}. {_NO_ELEMENT}", branch
    elif own and (library := installed_package(_file(own[-1]))) and place != _place(own[-1]):
        message = f"{original}. {library} cannot take traced values: use NumPy arrays and functions"
    else:
        message, ending = original, branch
    return TraceError(f"cannot trace the {role} function: {message}{quote(place)}{ending}")


def _entries(traceback: TracebackType | None) -> list[TracebackType]:
    entries = []
    while traceback is not None:
        entries.append(traceback)
        traceback = traceback.tb_next
    return entries


def _file(entry: TracebackType) -> str:
    return entry.tb_frame.f_code.co_filename


def _place(entry: TracebackType) -> Place:
    return _file(entry), entry.tb_lineno


def _is_raise(entry: TracebackType) -> bool:
    return entry.tb_frame.f_code.co_code[entry.tb_lasti] == dis.opmap["RAISE_VARARGS"]
