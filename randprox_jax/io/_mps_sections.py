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
_QUADRATIC = ("QUADOBJ", "QMATRIX", "QSECTION")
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
    if not _is_card(text):
        return free_fields(text)
    return [field for start, stop in _FIXED_FIELDS if (field := text[start:stop].strip())]


def _is_card(text: str) -> bool:
    return not any(text[start:stop].strip() for start, stop in _FIXED_GAPS)


def records(
    lines: list[Line], split: Callable[[str], list[str]], notes: list[str]
) -> Iterator[Record]:
    """The lines that hold data. What follows a section's name is its first line.

    Some writers put the quadratic objective in a second part, after the first ENDATA.
    """
    section, has_ended, variable, stray = None, False, None, list[Line]()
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
        if (is_heading and keyword in _SECTIONS) or (
            section in (None, "ENDATA") and keyword == "NAME"
        ):
            section, variable = _SECTIONS[keyword], None
            if has_ended:
                _require_second_part(section, number, stray)
            has_ended |= section == "ENDATA"
            if words[1:] and section in ("OBJSENSE", "OBJNAME", "QSECTION"):
                yield Record(section, number, words[1:])
        elif section in (None, "NAME", "ENDATA"):
            if has_ended:
                stray.append(Line(number, text))
            else:
                notes.append(f"Skipped as a title: line {number}.")
        elif is_flush and len(words) == 1 and section not in ("OBJSENSE", "OBJNAME"):
            raise FileError(f"{quoted(words[0])} is no section of an MPS file.", number)
        else:
            fields = split(text)
            if section in ("COLUMNS", *_QUADRATIC) and not is_marker(fields):
                if variable and split is fixed_fields and _lacks_its_name(text, fields):
                    fields = [variable, *fields]
                variable = fields[0] if fields else None
            yield Record(section, number, fields)
    if section is None:
        raise FileError("There is no ROWS section, so this is not an MPS or QPS file.")
    if section != "ENDATA":
        raise FileError("The file ends without ENDATA, so it may be cut short.", lines[-1].number)
    if stray:
        notes.append(f"Skipped after ENDATA: from line {stray[0].number} on.")


def is_marker(fields: list[str]) -> bool:
    """Whether a line of COLUMNS opens or closes a run of integer variables."""
    return bool(fields) and fields[-1].strip("'\"").upper() in ("INTORG", "INTEND")


def _lacks_its_name(text: str, fields: list[str]) -> bool:
    """In fixed format, a line with a blank name goes on with the variable of the line before."""
    return _is_card(text) and not text[: _FIXED_FIELDS[2][0]].strip() and len(fields) % 2 == 0


def _require_second_part(section: str, number: int, stray: list[Line]) -> None:
    if section not in ("NAME", "ENDATA", *_QUADRATIC):
        cause = f"{section} comes after ENDATA, where only the quadratic objective may stand."
        raise FileError(cause, number)
    if stray and section == "ENDATA":
        cause = f"{quoted(stray[0].text.strip())} comes after ENDATA, and is in no known section."
        raise FileError(cause, stray[0].number)
