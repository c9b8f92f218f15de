"""Blocks of text whose lines are all plain rows, which Arrow splits and converts."""

from __future__ import annotations

import contextlib
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from greyfit._io.read.cells import Cells


@dataclass(frozen=True)
class PlainRows:
    separator: str
    # How many cells a row has, and from which on they are empty, as after a closing separator.
    count: int
    width: int
    # The columns to read. Those of numbers are converted, if they have only digits and this mark.
    places: list[int]
    numbers: list[int]
    decimal: str
    blanks: list[str]

    def split(self, text: str) -> dict[int, Cells] | None:
        """None if a line is a comment or no such row, and if Arrow is not installed. Only the last
        lines may be empty."""
        # The empty line at the end is lost if a quote is left open.
        data = text.encode(errors="replace")
        data = data.rstrip(b"\n") + b"\n\n" if text.endswith("\n\n") else data + b"\n"
        letters = np.frombuffer(data, np.uint8)
        starts = letters[np.append(0, np.flatnonzero(letters == ord("\n"))[:-2] + 1)].tobytes()
        pads = f' \t"{self.separator}'
        is_padded = any(pad in starts for pad in pads.encode())
        if any(mark in starts for mark in b"\n#%/") or (
            '"' in text and f'{self.separator} "' in text
        ):
            return None
        if is_padded and re.search(rf"\n[{pads}]*[\n#%/]", "\n" + text.rstrip("\n") + "\n"):
            return None
        for numbers in (self.numbers, []):
            with contextlib.suppress(ImportError, KeyError, ValueError):
                cells = self._columns(data, numbers, len(starts))
                spare = (cells.pop(place) for place in range(self.width, self.count))
                return None if any(set(c.unique().to_pylist()) - {""} for c in spare) else cells
        return None

    def _columns(self, data: bytes, numbers: list[int], rows: int) -> dict[int, Any]:
        from pyarrow import BufferReader, csv

        places = [*self.places, *range(self.width, self.count)]
        types = {str(place): "float64" if place in numbers else "string" for place in places}
        names = [str(place) for place in range(self.count)]
        table = csv.read_csv(
            BufferReader(data),
            csv.ReadOptions(use_threads=False, block_size=len(data), column_names=names),
            csv.ParseOptions(delimiter=self.separator, ignore_empty_lines=False),
            csv.ConvertOptions(
                check_utf8=False,
                column_types=types,
                include_columns=list(types),
                null_values=self.blanks,
                decimal_point=self.decimal,
            ),
        )
        if len(table) != rows + 1:
            raise ValueError("a quoted cell has several lines")
        columns = {place: table[str(place)].combine_chunks()[:rows] for place in places}
        return {
            i: c.to_numpy(zero_copy_only=False) if i in numbers else c for i, c in columns.items()
        }
