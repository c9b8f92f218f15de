"""Optional dependencies, imported when first needed."""

from __future__ import annotations

import importlib
from typing import Any

# The extra that brings each package.
_EXTRAS = {
    "matplotlib": "plot",
    "pandas": "frames",
    "openpyxl": "frames",
    "pyarrow": "frames",
    "h5py": "hdf5",
    "control": "control",
    "sympy": "sympy",
}


def require(module: str, purpose: str) -> Any:
    package = module.split(".")[0]
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {package}. Install it with `pip install {package}`, or with "
            f"""`pip install ".[{_EXTRAS[package]}]"` in a clone of greyfit.""",
            name=package,
        ) from error
