"""Every case of the catalog against every clause of the contract."""

import gc

import pytest

from randprox_jax import functions as fn
from tests.functions import checks
from tests.functions.contract import gather
from tests.functions.subject import Subject

FILES, IMPORT_ERRORS = gather()
CASES = {
    f"{file}-{case.name.replace(' ', '_')}": case for file, cases in FILES.items() for case in cases
}
CLAUSES = [
    *(pytest.param(clause, id=clause.__name__) for clause in checks.CLAUSES),
    *(pytest.param(c, id=c.__name__, marks=pytest.mark.exhaustive) for c in checks.SLOW_CLAUSES),
]


@pytest.fixture(scope="module", autouse=True)
def _rare_collections():
    """Tracing makes many objects that live on, and the collector would keep looking at them."""
    thresholds = gc.get_threshold()
    gc.set_threshold(200_000)
    yield
    gc.set_threshold(*thresholds)


@pytest.fixture(scope="module", params=CASES)
def subject(request):
    return Subject(CASES[request.param])


@pytest.mark.parametrize("clause", CLAUSES)
def test_clause(subject, clause):
    clause(subject)


@pytest.mark.parametrize("file", [*FILES, *IMPORT_ERRORS])
def test_file_imports_and_its_names_differ(file):
    if file in IMPORT_ERRORS:
        raise IMPORT_ERRORS[file]
    names = [case.name for case in FILES[file]]
    assert len(set(names)) == len(names) > 0


def test_every_export_has_a_case():
    covered = {"Function"}
    for case in CASES.values():
        covered.add(getattr(case.build, "__name__", None))
        covered.update(case.build.__code__.co_names if hasattr(case.build, "__code__") else ())
        covered.add(type(case.build(*case.parameters)).__name__)
    assert sorted(set(fn.__all__) - covered) == []
