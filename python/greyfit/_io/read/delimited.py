"""Text files. Their head gives the encoding, the separator and the layout, and the rest is read in
blocks. Arrow splits a block whose lines are all plain rows, and the `csv` module any other."""

from __future__ import annotations

import codecs
import collections
import csv
import functools
import itertools
import re
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import IO, Any

import numpy as np

import greyfit._core as core
from greyfit._base.errors import InputError
from greyfit._io.read.body import FOOTER_ROWS, Body
from greyfit._io.read.cells import MISSING, is_number
from greyfit._io.read.layout import (
    HEAD_ROWS,
    Head,
    Row,
    find_header,
    find_layout,
    holds_values,
)
from greyfit._io.read.plain import PlainRows
from greyfit._io.read.request import Request
from greyfit._io.read.table import Table

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Digits are the same in all of them, so a wrong guess can only fail to find a name.
_CODE_PAGES = "cp1252 cp1250 cp1251 cp1253 cp1254 cp932 gb18030 cp949 cp950 cp850 mac_roman"
# A space stands for any run of blanks.
SEPARATORS = ",;\t| "
BLOCK, LONGEST_LINE = 1 << 20, 1 << 26


def _decodings(head: bytes | str, encoding: str | None, source: str) -> Iterator[tuple[str, str]]:
    """Each encoding that the head may be in, with its text."""
    if isinstance(head, str):
        yield "", head
        return
    marked = encoding or next((name for mark, name in _MARKS if head.startswith(mark)), None)
    start = head[:4096]
    if marked is None and start.rstrip(b"\0").count(0) > len(start) / 4:
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    for name in (marked,) if marked else ("utf-8", *_CODE_PAGES.split()):
        try:
            yield name, next(codecs.iterdecode([head], name), "")
        except (UnicodeError, LookupError) as error:
            if marked:
                raise InputError(f"{source} is not in {name} ({error}); check encoding=") from None
        else:
            if name == "utf-8":
                return


def _with_line_feeds(text: str) -> str:
    if "\r" not in text:
        return text
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _single_spaced(text: str) -> str:
    letters = np.frombuffer(f"\n{text}".replace("\t", " ").encode(errors="replace"), np.uint8)
    is_spare = (letters[:-1] == ord(" ")) & (letters[1:] <= ord(" "))
    return bytes(letters[:-1][~is_spare]).replace(b"\n ", b"\n").decode()[1:] + "\n"


def _split(line: str, separator: str) -> Row:
    if separator == " ":
        line = re.sub(r"^(?:#|%|//) (?!\W?\d)", "", " ".join(line.split()))
        # A unit in brackets belongs to the name before it.
        line = re.sub(r'(?<![^ ])[^ "]+ (?:\([^()"]*\)|\[[^\[\]"]*\])(?![^ ])', r'"\g<0>"', line)
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), None) or [""]
    except csv.Error:
        return [""]


def _heads(text: str) -> dict[str, Head]:
    """Under each separator."""
    lines = _with_line_feeds(text.removeprefix("\ufeff")).split("\n", HEAD_ROWS)
    # The last may be cut short.
    lines = lines[:-1] if len(lines) > HEAD_ROWS or len(text) > BLOCK // 8 else lines

    def head(separator: str) -> Head:
        return Head(lines, functools.cache(lambda index: _split(lines[index], separator)))

    return {each: head(each) for each in SEPARATORS if each in text or each == ";"}


def _separator_of_data(heads: dict[str, Head], decimal: str | None) -> str:
    """The most telling one that splits the head's last rows of values. Cells may hold spaces, so
    those separate only what is otherwise a run of plain numbers."""
    texts = heads[";"].texts
    rows = [i for i in range(len(texts))[::-1] if re.search(r"\d", texts[i])][:5]
    spaced = [cell for i in rows for cell in texts[i].split()]
    for separator in (each for each in "\t;|," if each in heads and each != decimal):
        if 2 * sum(len(heads[separator].cells(i)) > 1 for i in rows) > len(rows):
            doubted = [cell for cell in spaced if separator in cell or separator == "\t"]
            is_spaced = all(is_number(cell) and cell[-1] != "," for cell in doubted)
            has_spaces = any(" " in c.strip() for i in rows for c in heads[separator].cells(i))
            return " " if is_spaced and has_spaces else separator
    return " " if len(spaced) > len(rows) and " " in heads else ";"


def _dialect(
    start: bytes | str, request: Request, encoding: str | None, source: str
) -> tuple[str, str, Head]:
    """The encoding and the separator under which a header has the wanted names. Without such a
    header, the first encoding, and the separator that suits the data."""
    best: Any = None
    for name, text in _decodings(start, encoding, source):
        if len(re.findall("[\0-\x08]", text[:4096].rstrip("\0"))) > 2:
            raise InputError(
                f"{source} is not a text file, nor in a format that greyfit reads. Load it with "
                "its own library, and pass the arrays to Data"
            )
        heads = _heads(text)
        for separator, head in heads.items():
            # Names hold spaces too, so those separate only if nothing else does.
            score, header = find_header(head, request)
            if not best or score[0] > best[0][0] or (score > best[0] and separator != " "):
                best = score, header, name, separator, heads
        if best[0][0] == len(request.names):
            break
    (found, _, width), header, name, separator, heads = best
    if found == 0:
        separator = _separator_of_data(heads, request.decimal)
    elif width == 1 and not any(mark in heads[";"].texts[header] for mark in SEPARATORS[:4]):
        separator = ";"  # with one column, a comma can only be part of a number
    return name, separator, heads[separator]


def _blocks(pieces: Iterable[str], source: str) -> Iterator[str]:
    """Whole lines, each ending in a line feed."""
    rest = ""
    for piece in pieces:
        cut = piece.rfind("\n") + 1 or piece.rstrip("\r").rfind("\r") + 1
        text, rest = (rest + piece[:cut], piece[cut:]) if cut else ("", rest + piece)
        if len(rest) > LONGEST_LINE:
            raise InputError(f"{source} has no line breaks; load it yourself, and use Data")
        yield _with_line_feeds(text)
    # Old loggers end a file with Ctrl-Z, or pad it with zeros.
    if rest := rest.rstrip("\x1a\0\r"):
        yield _with_line_feeds(rest) + "\n"


def _plain_rows(body: Body, separator: str) -> PlainRows:
    table = body.table
    numbers = [i for i in table.numbers if not (table.clock and i == table.measured[-1])]
    blanks = MISSING | table.request.missing_words
    return PlainRows(
        separator,
        body.width if separator == " " else body.usual,
        body.width,
        table.columns,
        numbers,
        table.decimal,
        [form(word) for word in blanks for form in (str, str.upper, str.title)] + ["NaN"],
    )


def _split_ahead(blocks: Iterable[str], plain: PlainRows) -> Iterator[tuple[str, Any]]:
    """Each block, with its columns if it is plain. Other threads work on the next ones."""

    def split(text: str) -> tuple[str, Any]:
        text = _single_spaced(text) if plain.separator == " " else text
        return text, plain.split(text)

    # glibc returns freed memory to the system once there is twice as much as the largest block that
    # it has ever freed. Without this one, every block's pages are mapped anew, at twice the time.
    np.empty(16 * BLOCK, dtype=np.uint8)
    threads = min(core.threads(), 4)
    with ThreadPoolExecutor(threads) as pool:
        waiting: collections.deque[Future[tuple[str, Any]]] = collections.deque()
        for block in filter(None, blocks):
            waiting.append(pool.submit(split, block))
            if len(waiting) > threads:
                yield waiting.popleft().result()
        yield from (future.result() for future in waiting)


def _add_lines(body: Body, lines: list[str], first: int, separator: str) -> int:
    """Adds their rows, and returns how many lines those took. The rest are within an open quote."""
    # A comment may hold a stray quote.
    texts = ("#" if line.lstrip().startswith(("# ", "##")) else line + "\n" for line in lines)
    reader = csv.reader(
        itertools.chain(texts, [""]), delimiter=separator, skipinitialspace=separator != " "
    )
    done = 0

    def rows() -> Iterator[tuple[int, Row]]:
        nonlocal done
        for row in reader:
            # A stray quote would join the rows up to the next one.
            if reader.line_num > done + 1:
                parts = (x.replace('"', "").split(separator) for x in lines[done : reader.line_num])
                if sum(len(part) > 1 and holds_values(part, body.measured) for part in parts) > 1:
                    place = next(place for place, cell in enumerate(row) if "\n" in cell)
                    cause = "a quote opens a cell that runs over rows of data"
                    raise body.table.fault(place, first + done, f"{cause}. Delete it, or close it")
            if reader.line_num <= len(lines):
                yield first + done, row
                done = reader.line_num

    try:
        body.add(rows())
    except csv.Error as error:
        where = f"{body.table.source}, row {first + done}"
        raise InputError(f"{where}: {error}. If a quote is left open, close it") from None
    return done


def _after(count: int, blocks: Iterator[str]) -> Iterator[str]:
    """Without the first lines."""
    for block in blocks:
        *skipped, rest = block.removeprefix("\ufeff").split("\n", count)
        if rest or len(skipped) == count:
            return itertools.chain([rest], blocks)
        count -= len(skipped)
    return blocks


def read_delimited(file: IO[Any], request: Request, encoding: str | None, source: str) -> Table:
    start = file.read(BLOCK)
    encoding, separator, head = _dialect(start, request, encoding, source)
    layout = find_layout(head, request, source)
    likely = "," if separator == ";" and len(layout.names) > 1 else None
    body = Body(layout, request, source, separator, likely)
    pieces: Iterable[Any] = itertools.chain([start], iter(lambda: file.read(BLOCK), start[:0]))
    if encoding:
        pieces = codecs.iterdecode(pieces, encoding, "backslashreplace")
    blocks = _after(layout.start, _blocks(pieces, source))
    line, unfinished = layout.start + 1, ""
    for text, cells in _split_ahead(blocks, _plain_rows(body, separator)):
        if "\0" in (text := unfinished + text):
            line += text.count("\n", 0, text.index("\0"))
            raise InputError(f"{source}, row {line}: a zero byte shows damage; delete the row")
        rows = range(line, line + len(cells[body.measured[0]]) if cells else line)
        if rows and not unfinished and body.table.add_plain(cells, rows, text):
            if not request.time:
                tail = text.rstrip("\n").rsplit("\n", FOOTER_ROWS)[-FOOTER_ROWS:]
                last = (_split(each, separator) for each in tail)
                body.last += zip(rows[-FOOTER_ROWS:], last, strict=True)
            # What remains are the empty lines at its end.
            line, text = rows.stop, text[len(text.rstrip("\n")) + 1 :] if text[-2] == "\n" else ""
        lines = text.split("\n")[:-1]
        done = _add_lines(body, lines, line, separator)
        line, unfinished = line + done, "".join(each + "\n" for each in lines[done:])
    if unfinished:
        raise InputError(f"{source}, row {line}: a quote is left open. Delete it, or close it")
    return body.finished()
