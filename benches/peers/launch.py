"""Install a contender and run it in a subprocess."""

import os
import subprocess
import sys
import venv
from collections.abc import Mapping
from pathlib import Path

from benches.peers import Contender

ROOT = Path(__file__).resolve().parents[2]
ENVIRONMENTS = ROOT / "benches" / ".envs"

REQUIREMENTS = {
    # The release that jax-sysid pins. Its CPU runtime can be far faster on small loops.
    "jax-0.4.31": ("jax==0.4.31", "jaxlib==0.4.31"),
    "jax": ("jax",),
    "casadi": ("casadi", "scipy"),
    "diffrax": ("diffrax", "scipy"),
    "pydiffsol": ("pydiffsol", "scipy"),
    "jax-sysid": ("jax-sysid",),
    "scipy": ("scipy", "numba"),
}


class LaunchError(RuntimeError):
    """A contender could not be installed, or did not finish."""


class OutOfTimeError(LaunchError):
    """A contender was stopped at its time limit."""


def install(contender: Contender) -> Path:
    """The contender's interpreter, after creating its environment if need be."""
    name = contender.environment
    if name is None:
        return Path(sys.executable)
    home = ENVIRONMENTS / name
    python = home / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    # Written last, so that an interrupted installation is done again.
    stamp = home / "requirements.txt"
    wanted = "\n".join(REQUIREMENTS[name])
    if not (python.exists() and stamp.exists() and stamp.read_text() == wanted):
        print(f"installing {name}", file=sys.stderr)
        venv.create(home, clear=True, with_pip=True, symlinks=os.name != "nt")
        _call(f"installing {name}", [str(python), "-m", "pip", "install", *REQUIREMENTS[name]], {})
        stamp.write_text(wanted)
    return python


def run(contender: Contender, *arguments: str, timeout: float | None = None) -> str:
    """Run the contender's module, and return what it printed."""
    command = [str(install(contender)), "-m", contender.module, *arguments]
    return _call(contender.module, command, contender.variables, timeout)


def _call(
    task: str, command: list[str], variables: Mapping[str, str], timeout: float | None = None
) -> str:
    try:
        return subprocess.run(
            command,
            cwd=ROOT,
            env={**os.environ, **variables},
            check=True,
            capture_output=True,
            text=True,
            timeout=timeout,
        ).stdout
    except subprocess.CalledProcessError as error:
        raise LaunchError(f"{task} failed:\n{error.stderr}") from error
    except subprocess.TimeoutExpired as error:
        raise OutOfTimeError(f"{task} was still running after {timeout:g} s") from error
