"""Fit the parameters and initial state of dynamical models, written in plain NumPy."""

from greyfit import designs, losses, optimizers, penalties, residuals
from greyfit._core import VERSION as __version__
from greyfit._data import Data
from greyfit._diagnose import Diagnosis, diagnose
from greyfit._errors import InputError, TraceError
from greyfit._fit import fit
from greyfit._many import fit_each
from greyfit._model import Model
from greyfit._param import Param
from greyfit._problem import Problem
from greyfit._result import Result
from greyfit._sensitivity import sensitivity_gradient
from greyfit._settings import set_threads
from greyfit._simulate import Trajectory
from greyfit._store.results import load
from greyfit._sweep.result import Sweep
from greyfit._sweep.run import sweep

__all__ = [
    "Data",
    "Diagnosis",
    "InputError",
    "Model",
    "Param",
    "Problem",
    "Result",
    "Sweep",
    "TraceError",
    "Trajectory",
    "__version__",
    "designs",
    "diagnose",
    "fit",
    "fit_each",
    "load",
    "losses",
    "optimizers",
    "penalties",
    "residuals",
    "sensitivity_gradient",
    "set_threads",
    "sweep",
]
