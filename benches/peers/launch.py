"""Install a contender and run it in a subprocess."""

import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

from benches.cases import Case
from benches.peers import CONTENDERS
from benches.peers.exchange import Outcome, read_outcome, write_case

ROOT = Path(__file__).resolve().parents[2]
ENVIRONMENTS = ROOT / "benches" / ".envs"


class LaunchError(RuntimeError):
    """A contender could not be installed, or did not finish."""


def install(name: str) -> Path:
    """The contender's interpreter, after creating its environment if need be."""
    requirements = CONTENDERS[name].requirements
    if not requirements:
        return Path(sys.executable)
    home = ENVIRONMENTS / name
    python = home / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    # Written last, so that an interrupted installation is done again.
    stamp = home / "requirements.txt"
    wanted = "\n".join(requirements)
    if not (python.exists() and stamp.exists() and stamp.read_text() == wanted):
        print(f"installing {name}", file=sys.stderr)
        venv.create(home, clear=True, with_pip=True, symlinks=os.name != "nt")
        _call(name, "installing", [str(python), "-m", "pip", "install", *requirements])
        stamp.write_text(wanted)
    return python


def run(name: str, case: Case, timeout: float) -> Outcome:
    runner = f"benches.peers.{CONTENDERS[name].runner}"
    with tempfile.TemporaryDirectory() as folder:
        write_case(Path(folder), case)
        command = [str(install(name)), "-m", runner, folder]
        _call(name, f"running {case.workload.name}", command, timeout)
        return read_outcome(Path(folder))


def _call(name: str, task: str, command: list[str], timeout: float | None = None) -> None:
    environ = {**os.environ, **CONTENDERS[name].environ}
    try:
        subprocess.run(
            command,
            cwd=ROOT,
            env=environ,
            check=True,
            capture_output=True,
            text=True,
            timeout=timeout,
        )
    except subprocess.CalledProcessError as error:
        raise LaunchError(f"{name} failed while {task}:\n{error.stderr}") from error
    except subprocess.TimeoutExpired as error:
        raise LaunchError(
            f"{name} was still {task} after {timeout:g} s; raise --timeout"
        ) from error
