"""Labels as numbers to predict, or as two classes."""

import collections
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from . import _numbers
from ._errors import FileError, quoted

Label = int | float | str
_LISTED_CLASSES = 5


class Labeled(NamedTuple):
    """What the reader of a format finds. `lines` has the line of each sample."""

    matrix: Any
    features: Sequence[str | int]
    labels: list[Label]
    lines: list[int]
    label_column: str | int | None = None
    decimal: str = "."


def parse_label(text: str, decimal: str = ".") -> Label:
    """A number where the text is one, so that 1, +1 and 1.0 are the same class."""
    value = _numbers.parse(text, decimal)
    if value is None:
        return text
    return int(value) if value.is_integer() and abs(value) < 2**53 else value


def as_targets(found: Labeled) -> np.ndarray:
    """The labels of a regression."""
    _require_present(found)
    for label, line in zip(found.labels, found.lines, strict=True):
        if isinstance(label, str):
            cause = (
                f"{_subject(found)} must be numbers, but {_numbers.fault(label, found.decimal)}."
            )
            advice = " For two classes, use `binary`." * (len(set(found.labels)) == 2)
            raise FileError(cause + (advice or _other_column(found)), line)
    return np.array(found.labels, float)


def as_signs(found: Labeled, positive: Label | None) -> tuple[np.ndarray, tuple[Any, Label]]:
    """Labels of -1 and 1, and the classes they stand for. -1 is None if it stands for many."""
    _require_present(found)
    counts = collections.Counter(found.labels)
    classes = sorted(counts, key=_order)
    listed = ", ".join(_shown(c) for c in classes[:_LISTED_CLASSES])
    listed += ", ..." * (len(classes) > _LISTED_CLASSES)
    if len({c.lower() if isinstance(c, str) else c for c in classes}) == 1:
        cause = f"{_subject(found)} have one class, {listed}, and a classifier needs two."
        raise FileError(cause + _other_column(found))
    if positive is None and len(classes) > 2:
        rare = counts.most_common()[-1][0]
        raise FileError(
            f"{_subject(found)} have {len(classes):,} classes ({listed}), and the model takes two."
            f" The rarest, {_shown(rare)}, is in this line. Set one against the rest with"
            " `positive`." + _other_column(found),
            found.lines[found.labels.index(rare)],
        )
    chosen = classes[1] if positive is None else positive
    if isinstance(chosen, str):
        chosen = parse_label(chosen, found.decimal if "," in chosen else ".")
    if chosen not in counts:
        raise FileError(f"No sample has the label {_shown(chosen)}. The classes are {listed}.")
    others = [c for c in classes if c != chosen]
    signs = np.array([1.0 if label == chosen else -1.0 for label in found.labels])
    return signs, (others[0] if len(others) == 1 else None, chosen)


def _order(label: Label) -> tuple[bool, str, Label]:
    """Numbers, then words in any case, then the plus sign, which ASCII puts before the minus."""
    return label == "+", label.lower() if isinstance(label, str) else "", label


def _require_present(found: Labeled) -> None:
    for label, line in zip(found.labels, found.lines, strict=True):
        if isinstance(label, str) and _numbers.is_missing(label):
            place = "the labels" if found.label_column is None else f"column {found.label_column!r}"
            raise FileError(f"In {place}, {_numbers.fault(label)}.", line)


def _subject(found: Labeled) -> str:
    return "The labels" + f" in column {found.label_column!r}" * (found.label_column is not None)


def _other_column(found: Labeled) -> str:
    return " If they are in another column, give `label`." * (found.label_column is not None)


def _shown(label: Label) -> str:
    return quoted(label) if isinstance(label, str) else str(label)
