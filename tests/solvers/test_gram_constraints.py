"""RandPriLiCo and PriLiCoSGD given only W = K'K and a, and sketches that commute with W."""

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import randprox_jax as rp
from randprox_jax import functions as fn, operators as op
from randprox_jax._core.draws import Outcomes
from randprox_jax.gradients import SAGA, SGD
from randprox_jax.randomizers import Bernoulli, Chain, Importance, Minibatch, RandK
from tests.randomizers.tools import computed, path, solved

slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive
_random = np.random.default_rng(0)
A, TARGETS, K = (_random.normal(size=size) for size in ((6, 4), 6, (2, 4)))
F, W, FEASIBLE = fn.LeastSquares(A, TARGETS), K.T @ K, _random.normal(size=4)
GIVEN = rp.Problem(F, h=fn.Point(W @ FEASIBLE), K=W)
FACTORED = rp.Problem(F, h=fn.Point(K @ FEASIBLE), K=K)
BASIS = np.linalg.eigh(W)[1].T

# Three nodes on a path, with models of two entries.
LAPLACIAN = np.array([[1.0, -1, 0], [-1, 2, -1], [0, -1, 1]])
CENTERS, CURVATURES = _random.normal(size=(3, 2)), 1 + _random.random((3, 2))
NETWORK = rp.Problem(fn.SquaredNorm(CURVATURES, CENTERS), h=fn.Point(0.0), K=LAPLACIAN)

DIAGONAL = np.array([2.0, 0, 0.5, 1])
SEPARATE = rp.Problem(F, h=fn.Point(DIAGONAL * FEASIBLE), K=op.Diagonal(DIAGONAL))
CHANCES = np.array([0.1, 0.2, 0.3, 0.4])


class Eigenvector(rp.randomizers.Randomizer):
    """Keeps the part along one eigenvector of W."""

    is_linear = True

    def draw(self, key, blocks):
        return jax.random.randint(key, (), 0, 4)

    def apply(self, draw, r, blocks):
        vector = jnp.asarray(BASIS)[draw]
        return 4 * vector * (vector @ r)

    def omega(self, blocks):
        return 3.0

    def outcomes(self, blocks):
        return Outcomes(jnp.arange(4), jnp.full(4, 1 / 4))


def gradient(x):
    return A.T @ (A @ x - TARGETS)


def along(i):
    return 4 * np.outer(BASIS[i], BASIS[i])


# The solver, the problem, and the transcription's W, a, gradient, sketch and 1 + omega.
CASES = {
    "coin": (
        rp.RandPriLiCo(Bernoulli(0.4), gram=True),
        GIVEN,
        (W, W @ FEASIBLE, gradient, lambda coin, r: coin.heads * r / 0.4, 2.5),
    ),
    "eigenvectors": (
        rp.RandPriLiCo(Eigenvector(), gram=True),
        GIVEN,
        (W, W @ FEASIBLE, gradient, lambda i, r: along(i) @ r, 4),
    ),
    "eigenvectors, from K": (
        rp.RandPriLiCo(Eigenvector()),
        FACTORED,
        (W, W @ FEASIBLE, gradient, lambda i, r: along(i) @ r, 4),
    ),
    "compressed gossip": (
        rp.RandPriLiCo(RandK(1), gram=True),
        NETWORK,
        (LAPLACIAN, 0, lambda x: CURVATURES * (x - CENTERS), lambda i, r: 2 * r * np.eye(2)[i], 2),
    ),
    "rows": (
        rp.RandPriLiCo(Importance(CHANCES), gram=True),
        SEPARATE,
        (
            np.diag(DIAGONAL),
            DIAGONAL * FEASIBLE,
            gradient,
            lambda i, r: r * np.eye(4)[i[0]] / CHANCES,
            1 / CHANCES,
        ),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_rand_pri_li_co_matches_the_transcription(name):
    solver, problem, (W, a, gradient, sketch, growth) = CASES[name]
    gamma, tau, (_, draws), states = path(solver, problem)
    np.testing.assert_allclose(gamma * tau * np.linalg.norm(W, 2) * growth, 1, rtol=1e-6)
    x = v = np.zeros(problem.like.shape)
    for t in range(12):
        xh = x - gamma * gradient(x) - gamma * v
        d = tau * sketch(jax.tree.map(lambda leaf, t=t: leaf[t], draws), W @ xh - a)
        x, v = xh - gamma * d, v + d / growth
        np.testing.assert_allclose([states.x[t], states.v[t]], [x, v], atol=1e-12)


def test_pri_li_co_sgd_matches_the_transcription():
    gamma, tau, (batches, _), states = path(rp.PriLiCoSGD(SGD(2), gram=True), GIVEN)
    x = v = np.zeros(4)
    for t, batch in enumerate(batches):
        w = x - gamma * 3 * A[batch].T @ (A @ x - TARGETS)[batch]
        v = v + tau * W @ (w - gamma * v - FEASIBLE)
        x = w - gamma * v
        np.testing.assert_allclose([states.x[t], states.v[t]], [x, v], atol=1e-12)


@pytest.mark.parametrize(
    ("solver", "problem"),
    [
        pytest.param(*CASES["compressed gossip"][:2], marks=slow),
        pytest.param(*CASES["eigenvectors"][:2], marks=exhaustive),
        pytest.param(*CASES["eigenvectors, from K"][:2], marks=exhaustive),
        pytest.param(*CASES["rows"][:2], marks=exhaustive),
        pytest.param(rp.PriLiCoSGD(SAGA(2), gram=True), GIVEN, marks=exhaustive),
    ],
)
def test_it_passes_check(solver, problem):
    report = rp.verify.check(problem, solver, key=jax.random.key(0), seeds=64, steps=100)
    assert report.verdict == "holds", report
    assert report.rate < 1


@pytest.mark.parametrize(
    "solver",
    [
        pytest.param(rp.RandPriLiCo(gram=True), marks=slow),
        pytest.param(rp.RandPriLiCo(Eigenvector(), gram=True), marks=exhaustive),
        pytest.param(rp.PriLiCoSGD(SAGA(2), gram=True), marks=exhaustive),
    ],
)
def test_it_reaches_cvxpy(solver):
    x = cp.Variable(4)
    cp.Problem(cp.Minimize(cp.sum_squares(A @ x - TARGETS)), [K @ x == K @ FEASIBLE]).solve()
    np.testing.assert_allclose(solved(GIVEN, solver, rtol=1e-9).x, x.value, atol=1e-6)


@exhaustive
@pytest.mark.optimized
def test_a_large_sparse_graph_with_rare_compressed_rounds_in_float32():
    n, random = 1500, np.random.default_rng(0)
    links = scipy.sparse.random_array((n, n), density=6 / n, rng=random) + scipy.sparse.eye_array(
        n, k=1
    )
    laplacian = scipy.sparse.csgraph.laplacian(links + links.T).astype(np.float32)
    centers = random.normal(3, 1, (n, 4)).astype(np.float32)
    problem = rp.Problem(fn.SquaredNorm(center=centers), h=fn.Point(0.0), K=laplacian)
    solution = solved(problem, rp.RandPriLiCo(Chain(Bernoulli(0.5), RandK(2)), gram=True))
    assert solution.x.dtype == np.float32
    np.testing.assert_allclose(solution.x, np.tile(centers.mean(0), (n, 1)), rtol=2e-3)


def test_what_leaves_the_range_of_w_is_taken_out_of_v():
    """Otherwise an a that is slightly outside would tilt the objective, further at every step."""

    def run():
        stepper = rp.PriLiCoSGD(gram=True).bind(GIVEN)
        state = eqx.tree_at(lambda state: state.v, stepper.init(), W @ FEASIBLE + 1e-3 * BASIS[0])
        return stepper.refresh(state).v

    np.testing.assert_allclose(computed(run), W @ FEASIBLE, atol=1e-9)


def one_link():
    W = np.eye(40)
    W[3, 17] = W[17, 3] = 0.01
    return W


@pytest.mark.parametrize(
    ("randomizer", "W", "message"),
    [
        (None, K, "must be square"),
        (None, np.triu(W), "must be symmetric"),
        (None, W - np.eye(4), "must be positive semidefinite"),
        (Minibatch(1), one_link(), "commutes with W"),
        pytest.param(Minibatch(39), one_link(), "commutes with W", marks=slow),
    ],
)
def test_refusals(randomizer, W, message):
    problem = rp.Problem(fn.SquaredNorm(), h=fn.Point(0.0), K=W)
    with pytest.raises(ValueError, match=message):
        rp.RandPriLiCo(randomizer, gram=True).bind(problem)
