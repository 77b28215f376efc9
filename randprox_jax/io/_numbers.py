"""Numbers as spreadsheets write them, with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Iterable

from ._errors import FileError, quoted

PLAIN = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
SPREADSHEET_ERROR = r"#(?:N/A|NV|[A-Z/0]+[!?])"
_MISSING = re.compile(rf"|\?|(?i:n/?a|-?nan|null|<na>)|{SPREADSHEET_ERROR}")
_GROUP_MARKS = "'\u2019\u00a0\u202f\u2009"
_OTHER = {".": ",", ",": "."}
_PATTERNS = {
    mark: re.compile(
        rf"[-+]?([1-9]\d{{0,2}}([{other}{_GROUP_MARKS}]\d{{3}})+([{mark}]\d+)?"
        rf"|(\d+([{mark}]\d+|{r'[.]' if mark == '.' else ''})?|[{mark}]\d+)([eE][-+]?\d+)?)"
    )
    for mark, other in _OTHER.items()
}
_TO_PLAIN = {mark: str.maketrans(mark, ".", other + _GROUP_MARKS) for mark, other in _OTHER.items()}
# A separator like this rules out that 1.234 was meant as 1234.
_WITH_DECIMAL_POINTS = (",", " ")


def parse(text: str, decimal: str = ".") -> float | None:
    """The value of a finite number, whose thousands may be marked; otherwise None."""
    if not _PATTERNS[decimal].fullmatch(text):
        return None
    return value if math.isfinite(value := float(text.translate(_TO_PLAIN[decimal]))) else None


def is_number(text: str) -> bool:
    """Whether the text is a number under either decimal mark."""
    return any(pattern.fullmatch(text) for pattern in _PATTERNS.values())


def is_missing(text: str) -> bool:
    """Whether the text is empty, or one of the usual words for no value."""
    return bool(_MISSING.fullmatch(text))


def has_thousands_mark(text: str, decimal: str) -> bool:
    """Whether a number holds the mark that is not the decimal one."""
    return _OTHER[decimal] in text


def fault(text: str, decimal: str = ".") -> str:
    """Why `parse` refused the text."""
    if is_missing(text):
        return "a value is missing" + f" ({quoted(text)})" * bool(text)
    if _PATTERNS[decimal].fullmatch(text) or text.lstrip("+-").lower() in ("inf", "infinity"):
        return f"{quoted(text)} is not finite"
    if is_number(text):
        return f"{quoted(text)} is not a number with the decimal mark {decimal!r}"
    return f"{quoted(text)} is not a number"


def decimal_mark(rows: Iterable[tuple[int, list[str]]], separator: str) -> str:
    """The mark of the first number that can be read in one way only."""
    doubt = None
    for line, cells in rows:
        for cell in [cell for cell in cells if "." in cell or "," in cell]:
            marks = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]
            if len(marks) == 1:
                return marks[0]
            if marks and "." in cell and separator in _WITH_DECIMAL_POINTS:
                return "."
            if marks and doubt is None:
                small, large = sorted((parse(cell, mark) or 0 for mark in marks), key=abs)
                cause = f"{quoted(cell)} may mean {small:g} or {large:g}, and no other number tells"
                doubt = FileError(f"{cause}. Give the decimal mark with `decimal`.", line)
    if doubt:
        raise doubt
    return "."
