"""Cutting the lines of a table into cells."""

import csv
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
_TRAILING_COMMENT = re.compile(rf"(?<=\d)\s+(?!{SPREADSHEET_ERROR})#[^\"]*$")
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
    """Enough of a table to show its layout."""
    size = 0
    for count, line in enumerate(lines):
        size += len(line.text)
        if size > _INSPECTED_CHARACTERS and count >= _INSPECTED_LINES:
            return lines[:count]
    return lines


def find_separator(lines: list[Line]) -> str:
    """The separator that leaves the most digits in cells that are numbers."""

    def score(separator: str) -> tuple[int, int]:
        try:
            table = [row.cells for row in rows(lines, separator) if len(row.cells) > 1]
        except FileError:
            return -1, 0
        numbers = "".join(cell for cells in table for cell in cells if is_number(cell))
        return sum(map(str.isdigit, numbers)), len(table)

    return max(_SEPARATORS, key=score)


def rows(lines: Iterable[Line], separator: str) -> Iterator[Row]:
    """The rows that hold anything. One with a line break in quotes has the number of its start."""
    numbers: list[int] = []

    def texts() -> Iterator[str]:
        for number, text in lines:
            numbers.append(number)
            yield (text.replace("\t", " ").strip() if separator == " " else text) + "\n"

    try:
        for cells in csv.reader(texts(), delimiter=separator, skipinitialspace=True):
            cells = list(map(str.strip, cells))
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield Row(numbers[0], cells)
            numbers.clear()
    except csv.Error as error:
        raise FileError(f"A quote may be left open: {error}.", numbers[0]) from None
