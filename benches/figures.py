"""Where the benchmarks put their pictures."""

from pathlib import Path
from typing import Any

import matplotlib

matplotlib.use("Agg")
from matplotlib import pyplot

FOLDER = Path(__file__).resolve().parents[1] / "docs" / "figures"


def panels(rows: int, columns: int, **options: Any) -> tuple[Any, Any]:
    size = (3.6 * columns + 1, 2.9 * rows + 0.3)
    return pyplot.subplots(rows, columns, **{"figsize": size, "layout": "constrained"} | options)


def save(figure: Any, name: str) -> None:
    figure.savefig(FOLDER / f"{name}.png", dpi=90, metadata={"Software": None})
    print(f"\nwrote docs/figures/{name}.png")
