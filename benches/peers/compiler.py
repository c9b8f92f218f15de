"""The system's C compiler, which the C yardstick and CasADi both use."""

import os
import platform
import shlex
import subprocess

COMMAND = shlex.split(os.environ.get("CC", "cc"))
NATIVE = ["-O3", "-march=native"]
# Without this, compilers keep to 256 bits on most processors that have 512.
FULL_WIDTH = ["-mprefer-vector-width=512"] if platform.machine() == "x86_64" else []


def version() -> str:
    return subprocess.check_output([*COMMAND, "--version"], text=True).splitlines()[0]
