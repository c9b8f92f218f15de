"""Text files. The encoding and the separator are those under which a header has the wanted
names."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np

from greyfit._base.errors import InputError
from greyfit._base.extras import require
from greyfit._io.read.cells import holds_values
from greyfit._io.read.grid import HEADER_ROWS, find_header, read_grid
from greyfit._io.read.request import Request, Table

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Digits are the same in all of them, so a wrong guess can only fail to find a name.
_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp932",
    "gb18030",
    "cp949",
    "cp950",
    "cp850",
    "mac_roman",
)
# A space stands for any run of blanks.
SEPARATORS = (",", ";", "\t", "|", " ")
HEAD_CHARACTERS, MAX_COLUMNS, MAX_CELLS = 1 << 20, 20_000, 200_000_000


def _decodings(content: bytes, encoding: str | None, source: str) -> Iterator[str]:
    head = content[:4096]
    marked = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if marked is None and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    for name in (marked,) if marked else ("utf-8", *_CODE_PAGES):
        try:
            text = content.decode(name).removeprefix("\ufeff")
        except (UnicodeError, LookupError) as error:
            if marked:
                raise InputError(f"{source} cannot be read as {name}: {error}") from None
            continue
        # Old loggers end a file with Ctrl-Z, or pad it with zeros.
        text = (
            text.rstrip("\x1a\0").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
        )
        if "\0" in text:
            line = text.count("\n", 0, text.index("\0")) + 1
            raise InputError(
                f"{source}, row {line}: a zero byte, so this is not a text file, or it is damaged"
            )
        yield text
        if name == "utf-8":
            return


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = re.sub(r"^(?:#|%|//) ", "", " ".join(line.split()))
        # A unit in brackets belongs to the name before it.
        line = re.sub(r'(?<![^ ])[^ "]+ (?:\([^()"]*\)|\[[^\[\]"]*\])(?![^ ])', r'"\g<0>"', line)
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])[
            :MAX_COLUMNS
        ]
    except csv.Error:
        return []


def _cell_counts(
    body: list[str], separator: str, places: Sequence[int], first_row: int, source: str
) -> list[int]:
    """How many cells each row has. A stray quote would join the rows up to the next one."""
    if not any('"' in line for line in body):
        return [line.count(separator) + 1 for line in body]
    lines = (line + "\n" for line in body)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=separator != " ")
    counts, start = [], 0
    try:
        for row in reader:
            if reader.line_num > start + 1:
                parts = (
                    line.replace('"', "").split(separator) for line in body[start : reader.line_num]
                )
                if sum(len(part) > 1 and holds_values(part, places) for part in parts) > 1:
                    column = next(i for i, cell in enumerate(row, 1) if "\n" in cell)
                    raise InputError(
                        f"{source}, row {first_row + start}, column {column}: a quote opens a cell "
                        f"that runs to row {first_row + reader.line_num - 1}, over what look like "
                        "rows of data. Delete the quote, or close it."
                    )
            counts.append(max(len(row), 1))
            start = reader.line_num
    except csv.Error as error:
        raise InputError(
            f"{source}, row {first_row + start}: {error}. Is a quote left open?"
        ) from None
    return counts


def read_delimited(content: bytes, request: Request, encoding: str | None, source: str) -> Table:
    pandas = require("pandas", "Reading a text file")
    best = (-1, False, 0), 0, ",", ""
    for text in _decodings(content, encoding, source):
        head = text[:HEAD_CHARACTERS].split("\n")[:HEADER_ROWS]
        for separator in SEPARATORS:
            # Names hold spaces too, so those separate only if nothing else does.
            if separator != " " or best[0][0] < len(request.names):
                score, header = find_header([_split(line, separator) for line in head], request)
                if score[0] > best[0][0] or (score > best[0] and separator != " "):
                    best = score, header, separator, text
        if best[0][0] == len(request.names):
            break
    (found, _, _), header, separator, text = best
    if found < 0:
        raise InputError(f"{source} has no header row with the names of its columns")
    lines = text.split("\n")
    names = _split(lines[header], separator)
    places = request.places([name.lstrip("#") for name in names], source)
    if len(names) == 1 and not any(mark in lines[header] for mark in SEPARATORS[:4]):
        separator = ";"  # with one column, a comma can only be part of a number
    # What is above the header, and any comment, may hold a stray quote, so pandas never sees it.
    body = [
        "" if line.lstrip().startswith(("# ", "##")) else line
        for line in itertools.islice(lines, header + 1, None)
    ]
    if separator == " ":
        body = [" ".join(line.split()) for line in body]
    width = max(len(names), 1 + max((line.count(separator) for line in body), default=0))
    if width > MAX_COLUMNS or width * len(body) > MAX_CELLS:
        raise InputError(
            f"{source} has more than the limit of {MAX_COLUMNS:,} columns or {MAX_CELLS:,} cells"
        )
    counts = _cell_counts(body, separator, places, header + 2, source)
    try:
        grid = pandas.read_csv(
            io.StringIO("\n".join([separator * (width - 1) or '""'] * (header + 1) + body)),
            sep=separator,
            names=range(width),
            index_col=False,
            dtype=str,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=separator != " ",
        ).fillna("")
    except ValueError as error:
        raise InputError(f"{source} cannot be read as a table: {error}") from error
    grid.iloc[header, : len(names)] = names
    likely = "," if separator == ";" and len(names) > 1 else None
    # Empty lines at the end may have no row in the grid.
    sizes = np.array(counts[: len(grid) - header - 1], dtype=int)
    return read_grid(grid, header, request, source, likely, aligned=separator != " ", sizes=sizes)
