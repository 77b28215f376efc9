"""A program from an MPS or QPS file, read by HiGHS."""

import math
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from .._core.extras import import_extra
from ._errors import FileError
from ._mps_proof import NEGLIGIBLE, Proof
from ._mps_sections import fixed_fields, free_fields, records
from ._text import Line

_OPTIONS = {
    "output_flag": False,
    "small_matrix_value": NEGLIGIBLE,
    "large_matrix_value": math.inf,
    "infinite_cost": math.inf,
}


def read_mps(lines: list[Line], notes: list[str]) -> dict[str, Any]:
    """The fields of a `Program`."""
    highspy = import_extra("highspy", "data")
    proof = _proofread(lines, notes)
    highs = highspy.Highs()
    for name, value in _OPTIONS.items():
        highs.setOptionValue(name, value)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "program.mps")
        with copy.open("w") as file:
            file.writelines(line + "\n" for line in proof.clean_copy())
        if highs.readModel(str(copy)) == highspy.HighsStatus.kError:
            raise FileError("A lower bound is +infinity, or an upper bound is -infinity.")
    model = highs.getModel()
    lp, size = model.lp_, len(proof.columns)
    triangle = _matrix(model.hessian_, (size, size)) if model.hessian_.dim_ else None
    return {
        "P": None if triangle is None else triangle + scipy.sparse.tril(triangle, -1).T,
        "q": np.array(lp.col_cost_),
        "offset": lp.offset_,
        "A": _matrix(lp.a_matrix_, (lp.num_row_, size)),
        "lower": np.array(lp.row_lower_),
        "upper": np.array(lp.row_upper_),
        "bounds": (np.array(lp.col_lower_), np.array(lp.col_upper_)),
        "maximize": proof.maximize,
        "variables": list(proof.columns),
        "constraints": proof.constraints,
    }


def _proofread(lines: list[Line], notes: list[str]) -> Proof:
    """The file in free format, or else in fixed format."""

    def attempt(split: Callable[[str], list[str]]) -> Proof:
        proof, remarks = Proof(), list[str]()
        for record in records(lines, split, remarks):
            proof.add(record)
        proof.finish(remarks)
        notes.extend(remarks)
        return proof

    errors = []
    for split in (free_fields, fixed_fields):
        try:
            return attempt(split)
        except FileError as error:
            errors.append(error)
    # The reading that got further is the one that was meant.
    raise max(errors, key=lambda error: error.line or math.inf)


def _matrix(columns: Any, shape: tuple[int, int]) -> scipy.sparse.csr_array:
    entries = np.array(columns.value_), np.array(columns.index_, np.int32), columns.start_
    return scipy.sparse.csr_array(scipy.sparse.csc_matrix(entries, shape))
