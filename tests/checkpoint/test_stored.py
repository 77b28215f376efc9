"""What earlier versions saved still opens, and leads to the answer."""

import shutil
import warnings

import cvxpy as cp
import numpy as np
import pytest

from randprox_jax.driver._segmented import _identity
from tests.checkpoint.cases import A, B, notes, solve
from tests.checkpoint.stored import FOLDER, SOLVES

OBJECTIVES = {
    "skipping": lambda x: (
        cp.sum_squares(A @ x - B) / 2 + 0.2 * cp.norm1(x) + 0.3 * cp.norm1(cp.diff(x))
    ),
    "auto": lambda x: (
        cp.sum_squares(x) / 4
        + cp.sum(cp.pos(1 - cp.multiply(np.sign(B), (A * (abs(A) > 0.4)) @ x)))
    ),
    "federated": lambda x: cp.sum_squares(A @ x - B),
}
# These were written by an engine that Auto no longer takes, so they go on from their point.
FROM_THE_POINT = {("0.1.0", "auto")}
STORED = [
    pytest.param(
        own,
        id=f"{own.parent.name} {own.name}",
        marks=[] if own.name == "skipping" else [pytest.mark.slow],
    )
    for own in sorted(FOLDER.glob("*/*"))
]


def test_every_solve_has_a_stored_save():
    assert {own.name for own in FOLDER.glob("*/*")} == set(SOLVES)


@pytest.mark.parametrize("stored", STORED)
@pytest.mark.parametrize("reader", ["this version", "a later version"])
def test_a_stored_save_goes_on_to_the_answer(stored, reader, tmp_path, monkeypatch):
    if reader == "a later version":
        monkeypatch.setattr(_identity, "version", lambda: "999")
    build, solver, steps = SOLVES[stored.name]
    folder, copy = (shutil.copytree(stored, tmp_path / name) for name in ("run", "copy"))
    assert notes(folder)["steps"] == steps
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        opened = solve(copy, build(), solver, max_steps=0)
        solution = solve(folder, build(), solver, rtol=1e-9)
    is_from_point = (stored.parent.name, stored.name) in FROM_THE_POINT
    assert sum("state in another form" in str(own.message) for own in caught) == 2 * is_from_point
    assert opened.stats.steps == steps if is_from_point else 0 < opened.stats.steps <= steps
    assert opened.stats.prox_evaluations > 0
    assert opened.history.steps[0] == solution.history.steps[0] == 0

    x = cp.Variable(4)
    cp.Problem(cp.Minimize(OBJECTIVES[stored.name](x))).solve(
        cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12
    )
    assert solution.success
    np.testing.assert_allclose(solution.x, np.broadcast_to(x.value, solution.x.shape), atol=1e-6)
