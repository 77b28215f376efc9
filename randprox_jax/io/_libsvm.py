"""Samples from lines of the form `label index:value ...`, read by scikit-learn."""

import io
import itertools
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse

from .._core.extras import import_extra
from . import _numbers
from ._errors import FileError, quoted
from ._labels import Labeled, parse_label
from ._memory import require_memory
from ._text import Line

# A solve keeps some dozens of vectors as long as a sample, however sparse the samples are.
_BYTES_PER_FEATURE = 400
_LARGEST_INDEX = 2**31 - 2
_PAIRS = re.compile(rf"(?:\d+:{_numbers.PLAIN}(?: |$))*+", re.ASCII)
_LONG_INDEX = re.compile(r"(?<!\d)(\d{6,}):")


def read_libsvm(lines: list[Line], notes: list[str]) -> Labeled:
    """The samples. Indices count from 1, unless there is an index 0."""
    labels, samples = [], []
    for number, words in _without_title(lines, notes):
        if re.match(r"\d+:", words[0]):
            raise FileError(f"The label is missing before {quoted(words[0])}.", number)
        if "," in words[0]:
            raise FileError(f"{quoted(words[0])} is not one label: it has a comma.", number)
        has_query = len(words) > 1 and words[1].startswith("qid:")
        labels.append(parse_label(words[0]))
        samples.append(Line(number, " ".join(words[1 + has_query :])))
        _check(samples[-1])
    if not any(sample.text for sample in samples):
        raise FileError("No line holds a feature, written as index:value.")
    try:
        matrix = _load(samples)
    except ValueError:
        # All that the checks have left to go wrong is the order of the indices.
        matrix = _load([_sorted(sample) for sample in samples])
    if not (is_finite := np.isfinite(matrix.data)).all():
        row = np.searchsorted(matrix.indptr, np.argmin(is_finite), "right") - 1
        raise FileError("A value is too large for float64.", samples[row].number)
    first, stop = min(int(matrix.indices.min()), 1), matrix.shape[1]
    entries = matrix.data, (matrix.indices - first).astype(np.int32), matrix.indptr.tolist()
    matrix = scipy.sparse.csr_matrix(entries, (len(samples), stop - first))
    numbers = [sample.number for sample in samples]
    return Labeled(scipy.sparse.csr_array(matrix), range(first, stop), labels, numbers)


def _without_title(lines: list[Line], notes: list[str]) -> Iterable[tuple[int, list[str]]]:
    """The number and the words of each line, without comments."""
    rows = ((number, text.partition("#")[0].split()) for number, text in lines)
    rows = (row for row in rows if row[1] and not row[1][0].startswith(("%", "//")))
    above: list[tuple[int, list[str]]] = []
    for number, words in rows:
        if _numbers.is_number(words[0]) or (words[1:] and re.match(r"(\d+|qid):", words[1])):
            # Among labels that are words, a lone word is a sample without features.
            is_word = not _numbers.is_number(words[0])
            bare = [row for row in above if is_word and len(row[1]) == 1]
            notes += [f"Skipped as a title: line {row[0]}." for row in above if row not in bare]
            return itertools.chain(bare, [(number, words)], rows)
        if re.match(r"\d+:", words[0]):
            return [(number, words)]
        above.append((number, words))
    return []


def _check(sample: Line) -> None:
    if not _PAIRS.fullmatch(sample.text):
        pair = next(pair for pair in sample.text.split() if not _PAIRS.fullmatch(pair))
        name, colon, value = pair.partition(":")
        if colon and name.isdecimal():
            raise FileError(f"At index {name:.20}, {_numbers.fault(value)}.", sample.number)
        cause = f"{quoted(pair)} is not index:value, with an index that is a whole number from 0."
        raise FileError(cause, sample.number)
    if index := max(map(float, _LONG_INDEX.findall(sample.text)), default=0):
        require_memory(_BYTES_PER_FEATURE * index, f"The feature index {index:.15g}", sample.number)
        if index > _LARGEST_INDEX:
            raise FileError(f"The feature index {index:.15g} is above 2^31 - 2.", sample.number)


def _sorted(sample: Line) -> Line:
    pairs = sorted((int(pair.partition(":")[0]), pair) for pair in sample.text.split())
    for (index, _), (following, _) in itertools.pairwise(pairs):
        if index == following:
            raise FileError(f"The index {index} occurs twice.", sample.number)
    return Line(sample.number, " ".join(pair for _, pair in pairs))


def _load(samples: list[Line]) -> Any:
    load = import_extra("sklearn.datasets", "data").load_svmlight_file
    text = "".join(f"0 {sample.text}\n" for sample in samples)
    return load(io.BytesIO(text.encode()), zero_based=True)[0]
