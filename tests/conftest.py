import os
import sys
from pathlib import Path

import pytest

import greyfit as gf
from greyfit import _core

ROOT = Path(__file__).resolve().parents[1]
sys.path[:0] = [str(ROOT), str(ROOT / "examples")]


@pytest.fixture(params=_core.backends())
def backend(request, monkeypatch):
    """Runs a test on each back end that this processor has."""
    monkeypatch.setenv("GREYFIT_BACKEND", request.param)
    return request.param


@pytest.fixture
def measured_data():
    """The folder of public records."""
    from measured import folder

    if not folder().is_dir():
        reason = f"no measured records at {folder()}; set GREYFIT_DATA"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
    return folder()


@pytest.fixture(autouse=True)
def default_threads():
    yield
    gf.set_threads(None)
