"""The errors that misuse raises, and warnings. Numerical outcomes are statuses on a result."""

import inspect
import os
import warnings

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class InputError(ValueError):
    """An argument cannot be used. The message names it, what arrived and what to do."""


class TraceError(InputError, TypeError):
    """A function cannot be traced. The message gives the line and the fix."""


class OutOfTime(Exception):
    """Ends a simulation at a fit's deadline. The fit catches it."""


def warn(message: str) -> None:
    """A `RuntimeWarning` at the user's line, however many layers lie between."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)
