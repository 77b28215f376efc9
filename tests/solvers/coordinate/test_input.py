"""What CoordinatePrimalDual makes of given steps, odd data and problems that it cannot read."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import randprox_jax as rp
from randprox_jax import functions as fn, operators as op
from randprox_jax._core.checks import is_valid

from .reference import compiled

# beta = 1 and K = (1, -2), so that R = 2 tau (1, 4) with own copies.
PROBLEM = rp.Problem(fn.SquaredNorm(), h=fn.Point(1), K=np.array([[1.0, -2.0]]))


def test_given_steps_are_checked_at_each_coordinate():
    def bind(*gamma):
        return rp.CoordinatePrimalDual(gamma=np.array(gamma), tau=1.0).bind(PROBLEM)

    np.testing.assert_array_equal(bind(0.33, 0.11).gamma, [0.33, 0.11])
    with pytest.raises(ValueError, match=r"= 0.1111111 .* got 0.12.*at index 1"):
        bind(0.33, 0.12)


def test_traced_steps_are_flagged_and_a_missing_tau_fits_gamma():
    @compiled
    def bind(gamma):
        stepper = rp.CoordinatePrimalDual(gamma=gamma).bind(PROBLEM)
        return is_valid(stepper), stepper.tau[0]

    np.testing.assert_allclose(bind(0.2), [True, 0.95 * (1 / 0.2 - 1) / 8])
    assert not bind(1.0)[0]
    assert not bind(-0.2)[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"algorithm": 4}, "must be 1, 2 or 3"),
        ({"updates": np.eye(2)}, "belongs to algorithm 3"),
        ({"algorithm": 1, "updates": {0: [(0, 1)]}}, "to algorithm 2 as a dictionary"),
        ({"updates": {0: [0, 1]}}, "pairs of a row and a block"),
        ({"updates": {0: [(0.5, 1)]}}, "pairs of a row and a block"),
        ({"updates": {0: [(1, 1)]}}, "names row 1, but K has 1 rows"),
        ({"updates": {2: [(0, 1)]}}, "names block 2, but x has 2"),
        ({"blocks": [0, 1]}, "lists of indices"),
        ({"blocks": 2}, "lists of indices"),
        ({"blocks": [[0], []]}, "non-empty"),
        ({"blocks": [[-1]]}, "from 0 up"),
        ({"blocks": [[0, 1], [1]]}, "index 1 is listed twice"),
        ({"blocks": [[0, 2]]}, "reach index 2, but x has 2 entries"),
        ({"tau": [1.0, 0.0]}, "tau must be finite and above 0"),
        ({"gamma": np.ones(3)}, r"gamma has shape \(3,\)"),
        ({"algorithm": 3, "updates": np.eye(2)}, "shaped like K"),
        ({"algorithm": 3}, "at most one nonzero in each row of K, got 2"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        rp.CoordinatePrimalDual(**options).bind(PROBLEM)


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        ({"h": fn.L1Norm(), "K": op.FromFunction(jnp.cumsum, 3)}, {}, "cannot list its entries"),
        ({"f": fn.SquaredNorm(center=np.array([1j]))}, {}, "needs a real problem"),
        (
            {"g": fn.GroupNorm([[0, 1]]), "like": 2},
            {"gamma": [1, 2]},
            "same within each group of g",
        ),
        ({"h": fn.L1Norm(), "K": np.eye(2)}, {"updates": {0: [(0, 1)]}}, "row 0 in block 1, but K"),
        ({"f": fn.SquaredNorm(), "like": 2}, {"updates": {0: [(0, 1)]}}, "there is no h"),
        ({"h": fn.L2Norm(), "K": np.eye(2)}, {"tau": [1, 2]}, "same within each group of h"),
    ],
)
def test_problems_that_do_not_fit_are_refused(problem, options, message):
    with pytest.raises(ValueError, match=message):
        rp.CoordinatePrimalDual(**options).bind(rp.Problem(**problem))


def test_zero_rows_get_their_multipliers_and_zero_columns_their_minimizers():
    K = scipy.sparse.csr_array([[0.0, 0, 0], [1, 1, 0]])
    f = fn.SquaredNorm(np.array([1.0, 1, 0]), 3)
    problem = rp.Problem(f, fn.Box(0.5, 9), fn.SquaredNorm(center=np.array([2.0, 0])), K)
    solution = rp.solve(problem, rp.CoordinatePrimalDual(), key=jax.random.key(0), rtol=1e-10)
    np.testing.assert_allclose(solution.x, [1, 1, 0.5], atol=1e-8)
    np.testing.assert_allclose(solution.u, [-2, 2], atol=1e-8)
