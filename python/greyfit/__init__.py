"""Fit the parameters and initial state of dynamical models, written in plain NumPy.

Write the equations as a `Model`, load the measurements as `Data`, and call `fit`. The `Result` has
the estimates, their errors, simulations and pictures. `help` on each has an example.
"""

from greyfit import designs, losses, optimizers, penalties, residuals
from greyfit._api.data import Data
from greyfit._api.diagnose import Diagnosis, diagnose
from greyfit._api.fit import fit, fit_each
from greyfit._api.initial_state import Steady
from greyfit._api.learned_term import LearnedTerm
from greyfit._api.load import load
from greyfit._api.model import Model
from greyfit._api.names import publish as _publish
from greyfit._api.problem import Problem
from greyfit._api.profile import Profile
from greyfit._api.result import Result
from greyfit._api.sensitivity import sensitivity_gradient
from greyfit._api.sweep import Sweep, sweep
from greyfit._api.trajectory import Trajectory
from greyfit._base.errors import InputError, TraceError
from greyfit._base.settings import set_threads
from greyfit._core import VERSION as __version__
from greyfit._io.control import Linearization
from greyfit._model.param import Param
from greyfit._search.outcome import Minimum
from greyfit._solve.monitor import Iteration

__all__ = [
    "Data",
    "Diagnosis",
    "InputError",
    "Iteration",
    "LearnedTerm",
    "Linearization",
    "Minimum",
    "Model",
    "Param",
    "Problem",
    "Profile",
    "Result",
    "Steady",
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

_publish(__name__)
