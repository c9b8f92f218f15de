"""Show the public classes and functions under the names by which users import them."""

from __future__ import annotations

import inspect
import sys
import typing


def publish(module_name: str) -> None:
    """Tracebacks, `help` and pickles then name that module for everything in its `__all__`."""
    module = sys.modules[module_name]
    for member in (getattr(module, name) for name in module.__all__):
        if inspect.isclass(member) and inspect.get_annotations(member):
            # A class looks up the names in its annotations in its module, which is about to change.
            member.__annotations__ = typing.get_type_hints(member)
        if callable(member):
            member.__module__ = module_name
