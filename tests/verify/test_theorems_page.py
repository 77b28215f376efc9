"""The table of theorems in the docs is the one that the checks give. Its command runs them all."""

import pytest

from docs.generate_theorems import PAGE, bound_row, theorem_row
from tests.verify.bounds import BOUNDS
from tests.verify.theorems import PAPERS

THEOREMS = [theorem for own in PAPERS.values() for theorem in own]


def _cells(row):
    return row.strip("|\n ").split(" | ")


def _listed():
    rows = [_cells(line) for line in PAGE.read_text().splitlines() if line.startswith("| ")]
    return [row for row in rows if row[0] not in ("theorem", "---")]


def test_every_theorem_is_listed_with_its_verdict():
    listed = _listed()
    assert [row[:2] for row in listed] == [[t.name, t.words] for t in (*THEOREMS, *BOUNDS)]
    assert [row[-1] for row in listed[: len(THEOREMS)]] == [t.verdict for t in THEOREMS]


@pytest.mark.exhaustive
@pytest.mark.parametrize("number", range(0, len(THEOREMS), 5))
def test_a_row_is_current(number):
    listed, fresh = _listed()[number], _cells(theorem_row(THEOREMS[number]))
    assert fresh[2] == listed[2], "Run `python -m docs.generate_theorems`."
    # The search is chaotic, so where it ends varies a little between machines.
    assert float(fresh[3]) == pytest.approx(float(listed[3]), abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("number", range(0, len(BOUNDS), 3))
def test_a_bound_is_current(number):
    listed, fresh = _listed()[len(THEOREMS) + number], _cells(bound_row(BOUNDS[number]))
    assert float(fresh[2]) == pytest.approx(float(listed[2]), rel=0.02)
