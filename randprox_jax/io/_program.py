"""Linear and quadratic programs, from an MPS, QPS or MAT-file."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import scipy.sparse

from .. import models
from ..functions import Quadratic
from ..problem import Problem
from ._bytes import read_bytes
from ._errors import FileError, FilePath, quoted, reading
from ._formats import PROGRAM_FORMATS, is_matlab, require_known, text_format, wrong_kind
from ._matlab import read_matlab
from ._mps import read_mps
from ._text import decode_lines

# Files give their numbers to about six digits.
_ROUNDING = 1e-5
# Files write 1e20 for infinity, and a range of 1e20 added to a side leaves a little less.
_INFINITE = 9e19


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """x'Px / 2 + q.x + offset, subject to lower <= Ax <= upper and bounds[0] <= x <= bounds[1].

    Attributes:
        P: a symmetric sparse matrix, or None for a linear program.
        maximize: whether the objective is to be maximized.
        variables: the name of each entry of x.
        constraints: the name of each row of A.
        notes: what was skipped or assumed.
    """

    P: scipy.sparse.csr_array | None
    q: np.ndarray
    offset: float
    A: scipy.sparse.csr_array
    lower: np.ndarray
    upper: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray]
    maximize: bool
    variables: Sequence[str]
    constraints: Sequence[str]
    notes: tuple[str, ...]

    def problem(self) -> Problem:
        """The problem to solve. If `maximize` is true, its objective is the negative of this."""
        sign = -1.0 if self.maximize else 1.0
        rest = sign * self.q, self.A, self.lower, self.upper, self.bounds, sign * self.offset
        if self.P is None:
            return models.linear_program(*rest)
        return models.quadratic_program(sign * self.P, *rest)


def read_program(
    path: FilePath, *, format: str | None = None, encoding: str | None = None
) -> Program:
    """Read a linear or a convex quadratic program from a file, which may be compressed.

    Args:
        path: the file, or "-" for standard input.
        format: "mps" for fixed or free MPS and QPS, or "mat" for a MAT-file with the arrays P, q,
            r, A, l and u. By default the content shows it.
        encoding: by default UTF-8, UTF-16 or UTF-32, as the content shows, else Windows-1252.

    Raises:
        FileError: if the file is broken or ambiguous, has integer variables, or is not convex.
    """
    require_known(format, PROGRAM_FORMATS)
    notes: list[str] = []
    with reading(path):
        data = read_bytes(path)
        if format == "mat" or (format is None and is_matlab(data)):
            fields = read_matlab(data)
        else:
            lines = decode_lines(data, encoding, notes)
            if format is None and text_format(lines, path) == "libsvm":
                raise wrong_kind(is_program=False)
            fields = read_mps(lines, notes)
        fields["lower"], fields["upper"] = _with_infinities(fields["lower"], fields["upper"])
        fields["bounds"] = _with_infinities(*fields["bounds"])
        program = Program(**fields, notes=tuple(notes))
        _require_room("variable", program.variables, *program.bounds)
        _require_room("row", program.constraints, program.lower, program.upper)
        _require_convex(program)
    return program


def _with_infinities(*sides: np.ndarray) -> tuple[np.ndarray, ...]:
    return tuple(np.where(abs(side) < _INFINITE, side, np.copysign(np.inf, side)) for side in sides)


def _require_room(kind: str, names: Sequence[str], lower: np.ndarray, upper: np.ndarray) -> None:
    for i in np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf))[:1]:
        bounds = f"at least {lower[i]:g} and at most {upper[i]:g}"
        raise FileError(f"The {kind} {quoted(names[i])} cannot be {bounds}.")


def _require_convex(program: Program) -> None:
    if program.P is None:
        return
    P = -program.P if program.maximize else program.P
    cause = f"The quadratic objective is not {'concave' if program.maximize else 'convex'}"
    cause += ", so it cannot be maximized" * program.maximize
    diagonal, entries = P.diagonal(), P.tocoo()
    for j in np.flatnonzero(diagonal < 0)[:1]:
        name, entry = quoted(program.variables[j]), program.P[j, j]
        raise FileError(f"{cause}: the diagonal entry of {name} is {entry:g}.")
    roots = np.sqrt(diagonal)
    is_too_large = abs(entries.data) > (1 + _ROUNDING) * roots[entries.row] * roots[entries.col]
    for k in np.flatnonzero(is_too_large)[:1]:
        pair = " and ".join(quoted(program.variables[j[k]]) for j in (entries.row, entries.col))
        raise FileError(f"{cause}: the entry of {pair} is too large for their diagonal entries.")
    # With a unit diagonal, a large variable cannot hide a small one that bends the wrong way.
    scale = scipy.sparse.diags_array(1 / np.where(roots > 0, roots, 1))
    try:
        Quadratic(scale @ P @ scale)
    except ValueError:
        raise FileError(f"{cause}: its matrix has eigenvalues of both signs.") from None
