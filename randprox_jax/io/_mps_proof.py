"""Proofreading an MPS file, and writing the clean copy that HiGHS reads.

HiGHS names no line when it fails, and passes over some faults: a repeated entry, a missing value,
an unknown name, `OBJSENSE MAXIMIZE`. Each of those would give the answer to another problem.
"""

import math
import re
from collections.abc import Iterator

from ._errors import FileError, quoted
from ._mps_sections import Record, is_marker
from ._numbers import PLAIN

# HiGHS drops matrix entries up to this size, and cannot be set lower.
NEGLIGIBLE = 1e-12
_NUMBER = re.compile(rf"{PLAIN}|[-+]?inf(inity)?", re.ASCII)
# The sides that each type sets, to a fixed number or else to the line's value.
_BOUNDS: dict[str, dict[str, float | None]] = {
    "LO": {"LO": None},
    "UP": {"UP": None},
    "FX": {"LO": None, "UP": None},
    "MI": {"LO": -math.inf},
    "PL": {"UP": math.inf},
    "FR": {"LO": -math.inf, "UP": math.inf},
}
_DISCRETE = {"BV": "binary", "LI": "integer", "UI": "integer", "SC": "semicontinuous"}
_CONTINUOUS_ONLY = "and only continuous variables can be solved for"


class Proof:
    """The entries of a file so far. `add` raises for any that is broken or ambiguous."""

    def __init__(self) -> None:
        self.maximize = False
        self.objective: str | None = None
        self.rows: dict[str, str] = {}
        self.columns: dict[str, dict[str, float]] = {}
        self.sides: dict[str, dict[str, float]] = {"RHS": {}, "RANGES": {}}
        self.bounds: dict[tuple[str, str], tuple[float, int]] = {}
        self.hessian: dict[tuple[str, str], tuple[float, Record]] = {}
        self._sets: dict[str, str] = {}
        self._is_integer = False

    def add(self, record: Record) -> None:
        """Take in one line."""
        readers = {
            "OBJSENSE": self._sense,
            "OBJNAME": self._objective_name,
            "ROWS": self._row,
            "COLUMNS": self._column,
            "RHS": self._side,
            "RANGES": self._side,
            "BOUNDS": self._bound,
        }
        try:
            readers.get(record.section, self._quadratic)(record)
        except FileError as error:
            raise FileError(error.cause, record.line) from None

    def _sense(self, record: Record) -> None:
        if not re.fullmatch("(MAX|MIN)(IMI[SZ]E)?", sense := " ".join(record.fields).upper()):
            raise FileError(f"OBJSENSE must be MAX or MIN, got {quoted(sense)}.")
        self.maximize = sense.startswith("MAX")

    def _objective_name(self, record: Record) -> None:
        self.objective = " ".join(record.fields)

    def _row(self, record: Record) -> None:
        kind, name = _fields(record, (2,), "a type and a name")
        if (kind := kind.upper()) not in ("N", "L", "G", "E"):
            raise FileError(f"The type of a row must be N, L, G or E, got {quoted(kind)}.")
        _enter(self.rows, name, kind, f"The row {quoted(name)}")
        if kind == "N" and self.objective is None:
            self.objective = name

    def _column(self, record: Record) -> None:
        if is_marker(record.fields):
            self._is_integer = "INTORG" in record.fields[-1].upper()
            return
        name, *pairs = _fields(record, (3, 5), "a variable, then one or two rows with a value each")
        if self._is_integer:
            raise FileError(f"{quoted(name)} is an integer variable, {_CONTINUOUS_ONLY}.")
        for row, value in self._pairs(pairs, is_finite=True):
            _enter(self.columns.setdefault(name, {}), row, value, f"The entry in row {quoted(row)}")

    def _side(self, record: Record) -> None:
        fields = _fields(record, (2, 3, 4, 5), "a set, then one or two rows with a value each")
        if len(fields) % 2:
            self._one_set(record.section, fields[0])
        for row, value in self._pairs(fields[len(fields) % 2 :], is_finite=False):
            _enter(self.sides[record.section], row, value, f"The value for row {quoted(row)}")

    def _bound(self, record: Record) -> None:
        kind, *rest = _fields(record, (2, 3, 4), "a type, a set, a variable and a value")
        if (kind := kind.upper()) in _DISCRETE:
            name = next((name for name in rest[:2][::-1] if name in self.columns), rest[-1])
            cause = f"The variable {quoted(name)} is {_DISCRETE[kind]}, {_CONTINUOUS_ONLY}."
            raise FileError(cause)
        if kind not in _BOUNDS:
            raise FileError(f"{quoted(kind)} is no type of bound: those are {', '.join(_BOUNDS)}.")
        value = math.nan
        if None in _BOUNDS[kind].values() or len(rest) == 3:
            if len(rest) == 1 or (len(rest) == 2 and rest[0] not in self.columns):
                _known(rest[-1], self.columns, "COLUMNS")
                raise FileError(f"The value of the bound on {quoted(rest[-1])} is missing.")
            value = _number(rest.pop(), is_finite=False)
        if len(rest) == 2:
            self._one_set("BOUNDS", rest[0])
        name = _known(rest[-1], self.columns, "COLUMNS")
        for side, fixed in _BOUNDS[kind].items():
            new = value if fixed is None else fixed
            old, line = self.bounds.get((side, name), (math.inf, 0))
            if math.isfinite(old) and old != new:
                raise FileError(f"{quoted(name)} already has another {side} bound, in line {line}.")
            self.bounds[side, name] = new, record.line

    def _quadratic(self, record: Record) -> None:
        if record.section == "QSECTION" and len(record.fields) == 1:
            if record.fields[0] != self.objective:
                raise FileError("A constraint is quadratic, and only the objective may be.")
            return
        first, *pairs = _fields(record, (3, 5), "two variables and a value")
        for second, value in zip(pairs[::2], pairs[1::2], strict=True):
            place = _known(first, self.columns, "COLUMNS"), _known(second, self.columns, "COLUMNS")
            subject = f"The entry of {quoted(first)} and {quoted(second)}"
            if record.section != "QMATRIX" and first != second and place[::-1] in self.hessian:
                cause = f"is in both triangles, but {record.section} holds one, and QMATRIX both"
                raise FileError(f"{subject} {cause}.")
            _enter(self.hessian, place, (_number(value, is_finite=True), record), subject)

    def _pairs(self, fields: list[str], is_finite: bool) -> Iterator[tuple[str, float]]:
        for row, value in zip(fields[::2], fields[1::2], strict=True):
            yield _known(row, self.rows, "ROWS"), _number(value, is_finite)

    def _one_set(self, section: str, name: str) -> None:
        if (first := self._sets.setdefault(section, name)) != name:
            both = f"{quoted(first)} and {quoted(name)}"
            raise FileError(f"{section} has two sets, {both}. Keep the one that is meant.")

    def finish(self, notes: list[str]) -> None:
        """Raise for the faults that only the whole file shows."""
        if not self.columns:
            raise FileError("There are no variables: the COLUMNS section is missing or empty.")
        if self.objective is not None and self.rows.get(self.objective) != "N":
            raise FileError(f"OBJNAME gives {quoted(self.objective)}, which is no row of type N.")
        for (side, name), (value, line) in self.bounds.items():
            if side == "UP" and value < 0 and ("LO", name) not in self.bounds:
                cause = f"{quoted(name)} has a negative upper bound, which solvers read differently"
                raise FileError(f"{cause}. State its lower bound with MI or LO.", line)
        for place, (value, record) in self.hessian.items():
            mirrored = self.hessian.get(place[::-1], (0.0,))[0]
            if record.section == "QMATRIX" and not math.isclose(value, mirrored, rel_tol=1e-9):
                cause = f"QMATRIX must be symmetric, but this entry is mirrored by {mirrored:g}"
                raise FileError(f"{cause}. For one triangle, use QUADOBJ.", record.line)
        if list(self.rows.values()).count("N") > 1:
            notes.append(f"Of the rows of type N, {self.objective!r} is taken as the objective.")
        entries = [v for c in self.columns.values() for r, v in c.items() if r != self.objective]
        entries += [value for value, _ in self.hessian.values()]
        if tiny := sum(0 < abs(value) <= NEGLIGIBLE for value in entries):
            notes.append(f"Matrix entries of at most {NEGLIGIBLE:g} were taken as 0: {tiny:,}.")

    @property
    def constraints(self) -> list[str]:
        """The names of the rows that bind."""
        return [name for name, kind in self.rows.items() if kind != "N"]

    def clean_copy(self) -> Iterator[str]:
        """The lines of a free MPS file, with numbers for names and without the sense."""
        rows = {name: f"r{i}" for i, name in enumerate(self.constraints)}
        columns = {name: j for j, name in enumerate(self.columns)}
        yield from ("NAME", "ROWS", " N cost")
        yield from (f" {self.rows[name]} {row}" for name, row in rows.items())
        yield "COLUMNS"
        for name, entries in self.columns.items():
            yield f" c{columns[name]} cost {entries.get(self.objective or '', 0.0)}"
            yield from (f" c{columns[name]} {rows[r]} {v}" for r, v in entries.items() if r in rows)
        for section, values in self.sides.items():
            yield section
            yield from (f" set {rows[row]} {v}" for row, v in values.items() if row in rows)
            if section == "RHS" and self.objective in values:
                yield f" set cost {values[self.objective]}"
        yield "BOUNDS"
        yield from (f" {side} set c{columns[n]} {v}" for (side, n), (v, _) in self.bounds.items())
        yield "QUADOBJ"
        for (first, second), (value, record) in self.hessian.items():
            if record.section != "QMATRIX" or columns[first] <= columns[second]:
                yield f" c{columns[first]} c{columns[second]} {value}"
        yield "ENDATA"


def _fields(record: Record, counts: tuple[int, ...], expected: str) -> list[str]:
    if len(record.fields) not in counts:
        got = quoted(" ".join(record.fields))
        raise FileError(f"A line of {record.section} holds {expected}, got {got}.")
    return record.fields


def _known(name: str, names: dict, section: str) -> str:
    if name not in names:
        raise FileError(f"{quoted(name)} is not declared in {section}.")
    return name


def _enter(table: dict, key: object, value: object, subject: str) -> None:
    if key in table:
        raise FileError(f"{subject} is given twice.")
    table[key] = value


def _number(text: str, is_finite: bool) -> float:
    # Fortran writes the exponent with a D.
    if not _NUMBER.fullmatch(plain := text.lower().replace("d", "e")):
        raise FileError(f"{quoted(text)} is not a number.")
    if math.isinf(value := float(plain)) and is_finite:
        raise FileError(f"{quoted(text)} is not finite.")
    return value
