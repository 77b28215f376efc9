"""Linear and quadratic programs from the Netlib and Maros-Meszaros collections."""

import pytest

import randprox_jax as rp
from benchmarks.rows import programs
from benchmarks.rows.programs import OPTIMA
from tests.data import data_path
from tests.tiers import in_ci

pytestmark = pytest.mark.slow


def read(name):
    pytest.importorskip("highspy")
    return programs.read(data_path(name)).as_problem()


@pytest.mark.parametrize("name", in_ci(OPTIMA, {"netlib/share2b.mps", "maros_meszaros/DUALC1.mat"}))
def test_the_published_optimum(name):
    assert rp.solve(read(name), rtol=1e-6).objective == pytest.approx(OPTIMA[name], rel=1e-5)


@pytest.mark.parametrize("name", ["galenet", "woodinfe"])
def test_an_infeasible_program(name):
    solution = rp.solve(read(f"netlib_infeasible/{name}.mps"), rtol=1e-6, throw=False)
    assert solution.result == rp.Result.infeasible
