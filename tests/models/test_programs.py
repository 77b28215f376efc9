"""Linear and quadratic programs from the Netlib and Maros-Meszaros collections."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import randprox_jax as rp
from randprox_jax import models
from tests.data import data_path

pytestmark = pytest.mark.slow

# From Netlib's lp/data/readme, and from the README of Maros and Meszaros.
OPTIMA = {
    "netlib/afiro.mps": -4.6475314286e02,
    "netlib/adlittle.mps": 2.2549496316e05,
    "netlib/sc50a.mps": -6.4575077059e01,
    "netlib/blend.mps": -3.0812149846e01,
    "netlib/share2b.mps": -4.1573224074e02,
    "maros_meszaros/HS21.mat": -9.9960000e01,
    "maros_meszaros/HS35.mat": 1.1111111e-01,
    "maros_meszaros/HS118.mat": 6.6482045e02,
    "maros_meszaros/GENHS28.mat": 9.2717369e-01,
    "maros_meszaros/LOTSCHD.mat": 2.3984159e03,
    "maros_meszaros/QAFIRO.mat": -1.5907818e00,
    "maros_meszaros/DUAL1.mat": 3.5012966e-02,
    "maros_meszaros/PRIMAL1.mat": -3.5012965e-02,
    "maros_meszaros/DUALC1.mat": 6.1552508e03,
    "maros_meszaros/CVXQP1_S.mat": 1.1590718e04,
}


def linear_program(path):
    highs = pytest.importorskip("highspy").Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(path))
    lp = highs.getLp()
    entries = lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_
    A = scipy.sparse.csc_array(entries, (lp.num_row_, lp.num_col_))
    rows = np.array(lp.row_lower_), np.array(lp.row_upper_)
    bounds = np.array(lp.col_lower_), np.array(lp.col_upper_)
    return models.linear_program(np.array(lp.col_cost_), A, *rows, bounds, lp.offset_)


def quadratic_program(path):
    file = scipy.io.loadmat(path)
    q, r, lower, upper = (file[name].astype(float).ravel() for name in "qrlu")
    lower, upper = (np.where(abs(b) < 1e20, b, np.copysign(np.inf, b)) for b in (lower, upper))
    # The last rows are the bounds on x.
    P, A, rows = file["P"].astype(float), file["A"].astype(float).tocsr(), len(lower) - len(q)
    bounds = lower[rows:], upper[rows:]
    return models.quadratic_program(P, q, A[:rows], lower[:rows], upper[:rows], bounds, r[0])


def read(name):
    return (linear_program if name.endswith("mps") else quadratic_program)(data_path(name))


@pytest.mark.parametrize("name", OPTIMA)
def test_the_published_optimum(name):
    assert rp.solve(read(name), rtol=1e-6).objective == pytest.approx(OPTIMA[name], rel=1e-5)


@pytest.mark.parametrize("name", ["galenet", "woodinfe"])
def test_an_infeasible_program(name):
    solution = rp.solve(read(f"netlib_infeasible/{name}.mps"), rtol=1e-6, throw=False)
    assert solution.result == rp.Result.infeasible
