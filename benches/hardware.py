"""Describe the machine, since a timing means little without it."""

import platform
from pathlib import Path

from benches.trials import available_cores

VECTOR_FLAGS = {"avx512f": "AVX-512", "avx2": "AVX2", "asimd": "NEON"}


def describe() -> str:
    info = _cpuinfo()
    flags = info.get("flags", info.get("Features", "")).split()
    parts = [
        info.get("model name") or platform.processor() or platform.machine(),
        f"{available_cores()} cores",
        next((name for flag, name in VECTOR_FLAGS.items() if flag in flags), ""),
        f"{platform.system()} {platform.machine()}",
        f"Python {platform.python_version()}",
    ]
    return ", ".join(filter(None, parts))


def _cpuinfo() -> dict[str, str]:
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        return {}
    pairs = (line.partition(":") for line in lines)
    return {key.strip(): value.strip() for key, _, value in pairs}
