"""The errors that misuse raises, and warnings. Numerical outcomes are statuses on a result."""

import inspect
import os
import warnings

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class InputError(ValueError):
    """An argument cannot be used. The message names it, what arrived and what to do.

    It is a `ValueError`.

    Examples
    --------
    >>> import greyfit as gf
    >>> try:
    ...     gf.Param(2, max=1)
    ... except gf.InputError as error:
    ...     print(str(error).split(";")[0])
    a Param starts at 2.0, outside its bounds min=-inf and max=1.0
    """


class TraceError(InputError, TypeError):
    """A function cannot be traced. The message gives the line and the fix.

    It is an `InputError` and a `TypeError`.

    Examples
    --------
    >>> import numpy as np
    >>> import greyfit as gf
    >>> model = gf.Model(lambda x, u, p: x + np.random.rand(), params={}, x0=[0])
    >>> try:
    ...     model.simulate(gf.Data(t=[0, 1]))
    ... except gf.TraceError:
    ...     print("random numbers have to be an input")
    random numbers have to be an input
    """


class OutOfTime(Exception):
    """Ends a simulation at a fit's deadline. The fit catches it."""


def warn(message: str) -> None:
    """A `RuntimeWarning` at the user's line, however many layers lie between."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)
