"""Cutting the lines of a table into cells."""

import contextlib
import csv
import functools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ._errors import FileError
from ._numbers import SPREADSHEET_ERROR, is_number
from ._text import Line

# In order of preference. A space stands for any run of spaces and tabs.
_SEPARATORS = ("\t", ";", "|", " ", ",")
_INSPECTED_CHARACTERS, _INSPECTED_LINES = 50_000, 20
_COMMENT = re.compile(rf"\s*(?!{SPREADSHEET_ERROR})(#+|%+|//)")
_TRAILING_COMMENT = re.compile(rf'(?<=\d)\s+(?!{SPREADSHEET_ERROR})#( [^"]*|[^",;|\t]*)$')
_EXCEL_HINT = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)


class Row(NamedTuple):
    """The trimmed cells of a row, up to the last that holds anything."""

    line: int
    cells: list[str]


def without_comments(lines: list[Line]) -> tuple[list[Line], list[Line]]:
    """The lines that count, and the text of the comments."""
    kept, comments = [], []
    for number, text in lines:
        if mark := _COMMENT.match(text):
            comments.append(Line(number, text[mark.end() :]))
        elif not _EXCEL_HINT.fullmatch(text):
            kept.append(Line(number, _TRAILING_COMMENT.sub("", text) if "#" in text else text))
    return kept, comments


def first_lines(lines: list[Line]) -> list[Line]:
    """Enough of a table to show its layout, ending outside quotes."""
    size = quotes = 0
    for count, line in enumerate(lines):
        if size > _INSPECTED_CHARACTERS and count >= _INSPECTED_LINES and quotes % 2 == 0:
            return lines[:count]
        size, quotes = size + len(line.text), quotes + line.text.count('"')
    return lines


def find_separator(lines: list[Line]) -> str:
    """The separator that leaves the most digits in cells that are numbers."""
    scores = {}
    for separator in _SEPARATORS:
        table = []
        # Under the wrong separator quotes do not pair up. Under the right one that is told later.
        with contextlib.suppress(FileError):
            for row in rows(lines, separator):
                table += [row.cells] * (sum(map(bool, row.cells)) > 1)
        numbers = "".join(cell for cells in table for cell in cells if is_number(cell))
        scores[separator] = sum(map(str.isdigit, numbers)), len(table)
    # Beside one of these in most rows, a space is part of a cell, as in "Room 12".
    if any(2 * scores[separator][1] > len(lines) for separator in "\t;|"):
        del scores[" "]
    return max(scores, key=scores.__getitem__)


def rows(lines: Iterable[Line], separator: str) -> Iterator[Row]:
    """The rows that hold anything. One with a line break in quotes has the number of its start."""
    pending: list[Line] = []

    def texts() -> Iterator[str]:
        for number, text in lines:
            text = text.replace("\t", " ").strip() if separator == " " else text
            pending.append(Line(number, text + "\n"))
            yield pending[-1].text

    reader = functools.partial(csv.reader, delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader(texts()):
            if len(pending) > 1:
                # A stray quote would swallow the samples up to the next one.
                list(reader((line.text for line in pending), strict=True))
            cells = list(map(str.strip, cells))
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield Row(pending[0].number, cells)
            pending.clear()
    except csv.Error as error:
        raise FileError(f"A quote may be left open: {error}.", pending[0].number) from None
