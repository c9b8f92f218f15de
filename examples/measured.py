"""Find the public records that the examples fit. They are not part of this project."""

import os
import sys
from pathlib import Path

SOURCES = {
    "cascaded_tanks": "the Cascaded Tanks set at https://www.nonlinearbenchmark.org",
    "silverbox": "the Silverbox set at https://www.nonlinearbenchmark.org",
    "emps": "the EMPS set at https://www.nonlinearbenchmark.org",
    "pinene": "the α-pinene problem of COPS 3.0 (Dolan, Moré and Munson), as columns t, y1 … y5",
    "lynx_hare": "the Hudson's Bay Company pelt counts of 1900-1920, as columns Year, Lynx, Hare",
    "tclab": "Hedengren's Temperature Control Lab",
}


def folder() -> Path:
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    return Path(os.environ.get("GREYFIT_DATA", default))


def locate(name: str) -> Path:
    """The path of a file such as "silverbox/SNLS80mV.mat", or an exit that says where to get it."""
    path = folder() / name
    if not path.exists():
        source = SOURCES[name.split("/")[0]]
        sys.exit(f"{path} is missing. Put {source} there, or set GREYFIT_DATA to its folder.")
    return path
