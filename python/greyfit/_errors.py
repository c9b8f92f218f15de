"""The errors that misuse raises. Numerical outcomes are statuses on a result instead."""


class InputError(ValueError):
    """An argument cannot be used. The message names it, what arrived and what to do."""


class TraceError(InputError, TypeError):
    """A function cannot be traced. The message gives the line and the fix."""
