"""Cutting an MPS file into sections, and their lines into fields."""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ._errors import FileError, quoted
from ._text import Line

_SECTIONS = {
    **{name: name for name in ("NAME", "OBJSENSE", "OBJNAME", "ROWS", "COLUMNS", "RHS", "RANGES")},
    **{name: name for name in ("BOUNDS", "QUADOBJ", "QMATRIX", "QSECTION", "ENDATA")},
    "OBJSENS": "OBJSENSE",
    "HESSIAN": "QUADOBJ",
}
_UNSUPPORTED = {
    "QCMATRIX": "quadratic constraints",
    "CSECTION": "cones",
    "SOS": "special ordered sets",
    "SETS": "special ordered sets",
    "INDICATORS": "indicator constraints",
    "GENCONS": "general constraints",
    "PWLOBJ": "a piecewise linear objective",
    "LAZYCONS": "lazy constraints",
    "USERCUTS": "user cuts",
}
_FIXED_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))
_FIXED_GAPS = ((0, 1), (3, 4), (12, 14), (22, 24), (36, 39), (47, 49), (61, 72))
# A name may begin with any of these signs.
_COMMENT = re.compile(r"^[*#]|(?:^|\s)[$*#](?:\s|$)")


class Record(NamedTuple):
    """The fields of one line of a section."""

    section: str
    line: int
    fields: list[str]


def free_fields(text: str) -> list[str]:
    """The fields between spaces, up to a comment."""
    return _COMMENT.split(text, 1)[0].split()


def fixed_fields(text: str) -> list[str]:
    """The fields in the columns of the punched card, where names may hold spaces."""
    if any(text[start:stop].strip() for start, stop in _FIXED_GAPS):
        return free_fields(text)
    return [field for start, stop in _FIXED_FIELDS if (field := text[start:stop].strip())]


def records(
    lines: list[Line], split: Callable[[str], list[str]], notes: list[str]
) -> Iterator[Record]:
    """The lines that hold data, up to ENDATA. What follows a section's name is its first line."""
    section = None
    for number, text in lines:
        if text.upper().startswith("*SENSE:MAX"):
            notes.append(f"The comment in line {number} says to maximize, as PuLP writes it.")
            yield Record("OBJSENSE", number, ["MAX"])
        if not (words := free_fields(text)):
            continue
        keyword, is_flush = words[0].upper(), not text[0].isspace()
        # In free format data may be flush left, and a set may be named RHS.
        is_heading = len(words) == 1 or (is_flush and len(words) == 2)
        if is_heading and keyword in _UNSUPPORTED:
            cause = f"There are {_UNSUPPORTED[keyword]}, which a linear or quadratic program lacks."
            raise FileError(cause, number)
        if (is_heading and keyword in _SECTIONS) or (section is None and keyword == "NAME"):
            section = _SECTIONS[keyword]
            if section == "ENDATA":
                return
            if words[1:] and section in ("OBJSENSE", "OBJNAME", "QSECTION"):
                yield Record(section, number, words[1:])
        elif section in (None, "NAME"):
            notes.append(f"Skipped as a title: line {number}.")
        elif is_flush and len(words) == 1 and section not in ("OBJSENSE", "OBJNAME"):
            raise FileError(f"{quoted(words[0])} is no section of an MPS file.", number)
        else:
            yield Record(section, number, split(text))
    if section is None:
        raise FileError("There is no ROWS section, so this is not an MPS or QPS file.")
    raise FileError("The file ends without ENDATA, so it may be cut short.", lines[-1].number)
