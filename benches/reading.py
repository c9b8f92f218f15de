"""Time and peak memory of `Data.read` against `pandas.read_csv`, each in a process of its own.

python -m benches.reading [rows]
"""

import csv
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benches.tabulate import section

MEASURE = """
import json, re, sys, time
import greyfit as gf, pandas, pyarrow.compute, pyarrow.csv
import greyfit._io.read.channels, greyfit._io.read.files
who, path, options = sys.argv[1], sys.argv[2], json.loads(sys.argv[3])
start = time.perf_counter()
(gf.Data.read if who == "greyfit" else pandas.read_csv)(path, **options)
seconds = time.perf_counter() - start
print(seconds, int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1024)
"""


def measure(who: str, path: Path, options: dict[str, object]) -> np.ndarray:
    """Seconds and MiB, the least of three runs."""
    command = [sys.executable, "-c", MEASURE, who, str(path), json.dumps(options)]
    runs = [subprocess.check_output(command, text=True).split() for _ in range(3)]
    return np.array(runs, dtype=float).min(axis=0)


def main(rows: int) -> None:
    noise = np.random.default_rng(0).normal(size=(rows, 30)).round(6)
    wide = pd.DataFrame(noise).add_prefix("c").assign(t=np.arange(rows) / 100)
    narrow = wide[["t", "c0", "c1"]]
    stamps = pd.date_range("2025-01-13", periods=rows, freq="s")
    sparse = narrow.assign(c1=narrow.c1.where(narrow.index % 10 == 0))
    notes = narrow.assign(note=np.where(narrow.index % 1000 == 0, "\n", ""))
    files = {
        "31 columns, 3 read": (wide, {}, 1),
        "31 columns, all read": (wide, {}, 29),
        "3 columns": (narrow, {}, 1),
        "3 columns, one mostly empty": (sparse, {}, 1),
        "semicolons and decimal commas": (narrow, {"sep": ";", "decimal": ","}, 1),
        "every cell quoted": (narrow, {"quoting": csv.QUOTE_ALL}, 1),
        "spaces": (narrow, {"sep": " "}, 1),
        "ISO dates": (narrow.assign(t=stamps), {}, 1),
        "clock times": (narrow.assign(t=stamps.strftime("%H:%M:%S")), {}, 1),
        "a cell of two lines in every 1,000 rows": (notes, {}, 1),
    }
    table = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.csv"
        for name, (frame, dialect, n_outputs) in files.items():
            frame.to_csv(path, index=False, **dialect)
            outputs = [f"c{i + 1}" for i in range(n_outputs)]
            ours = measure("greyfit", path, {"time": "t", "inputs": "c0", "outputs": outputs})
            # pandas reads the same columns, and leaves dates as text.
            wanted = {"usecols": ["t", "c0", *outputs], "quoting": csv.QUOTE_MINIMAL}
            theirs = measure("pandas", path, dialect | wanted)
            ratios = (f"{ratio:.2f}" for ratio in ours / theirs)
            table.append([name, f"{ours[0]:.2f}", f"{ours[1]:.0f}", *ratios])
    header = ["file", "seconds", "MiB", "time ÷ pandas", "memory ÷ pandas"]
    print(section(f"Reading {rows:,} rows", header, table))


if __name__ == "__main__":
    main(int(float(sys.argv[1])) if len(sys.argv) > 1 else 10**6)
