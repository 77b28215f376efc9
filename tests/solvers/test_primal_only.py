"""RandPriLiCo, PriLiCoSGD and DESTROY."""

import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.sparse

import randprox_jax as rp
from randprox_jax import functions as fn
from randprox_jax.gradients import SAGA, SGD, LooplessSVRG
from randprox_jax.randomizers import Bernoulli, NaturalCompression, RandK
from randprox_jax.solvers._primal_only import DESTROY, PriLiCoSGD, RandPriLiCo
from tests.randomizers.tools import computed, one_step, path, solved, worst_excess
from tests.solvers.contract import assert_advance_is_apply

slow = pytest.mark.slow
random = np.random.default_rng(0)
A, TARGETS = random.normal(size=(6, 4)), random.normal(size=6)
# The third constraint repeats the others.
K = np.array([[1, 0], [0, 1], [1, -2.0]]) @ random.normal(size=(2, 4))
B = K @ random.normal(size=4)
CONSTRAINED = rp.Problem(f=fn.LeastSquares(A, TARGETS), h=fn.Point(B), K=K)
KKT = np.block([[A.T @ A, K[:2].T], [K[:2], np.zeros((2, 2))]])
X = np.linalg.solve(KKT, np.r_[A.T @ TARGETS, B[:2]])[:4]

EDGES = [(0, 1), (1, 2), (3, 1)]
LAPLACIAN = np.array([[1, -1, 0, 0], [-1, 3, -1, -1], [0, -1, 1, 0], [0, -1, 0, 1.0]])
LOCAL, LOCAL_TARGETS = random.normal(size=(4, 3, 2)), random.normal(size=(4, 3))
NETWORK = rp.Problem(f=fn.Stacked(fn.LeastSquares, LOCAL, LOCAL_TARGETS), h=fn.Consensus())
AGREED = np.tile(np.linalg.lstsq(LOCAL.reshape(12, 2), LOCAL_TARGETS.ravel())[0], (4, 1))


def assert_at(states, t, x, v):
    assert states.u is None
    np.testing.assert_allclose(states.x[t], x, atol=1e-11)
    np.testing.assert_allclose(states.v[t], v, atol=1e-11)


def test_recurrence_of_rand_pri_li_co():
    gamma, tau, (_, coins), states = path(RandPriLiCo(Bernoulli(0.4)), CONSTRAINED, u0=np.ones(3))
    assert gamma * tau * np.linalg.norm(K.T @ K, 2) / 0.4 == pytest.approx(1)
    x, v = np.zeros(4), K.sum(0)
    for t, heads in enumerate(coins.heads):
        xh = x - gamma * A.T @ (A @ x - TARGETS) - gamma * v
        d = tau * heads / 0.4 * (K.T @ K @ xh - K.T @ B)
        x, v = xh - gamma * d, v + 0.4 * d
        assert_at(states, t, x, v)


def test_recurrence_of_pri_li_co_sgd():
    gamma, tau, (batches, _), states = path(PriLiCoSGD(gradient=SGD(2)), CONSTRAINED)
    x = v = np.zeros(4)
    for t, batch in enumerate(batches):
        w = x - gamma * 3 * A[batch].T @ (A @ x - TARGETS)[batch]
        v = v + tau * (K.T @ K @ (w - gamma * v) - K.T @ B)
        x = w - gamma * v
        assert_at(states, t, x, v)


@pytest.mark.parametrize(
    ("graph", "W"),
    [
        (EDGES, LAPLACIAN),
        (scipy.sparse.csr_array(LAPLACIAN @ LAPLACIAN), LAPLACIAN @ LAPLACIAN),
        pytest.param(LAPLACIAN / 3, LAPLACIAN / 3, marks=slow),
        pytest.param(None, np.eye(4) - 1 / 4, marks=slow),
    ],
    ids=["edges", "sparse", "dense", "complete"],
)
def test_recurrence_of_destroy(graph, W):
    gamma, tau, _, states = path(DESTROY(graph), NETWORK)
    assert gamma * tau * np.linalg.norm(W, 2) == pytest.approx(1)
    x = v = np.zeros((4, 2))
    for t in range(12):
        errors = np.einsum("nsd,nd->ns", LOCAL, x) - LOCAL_TARGETS
        w = x - gamma * np.einsum("nsd,ns->nd", LOCAL, errors)
        v = v + tau * W @ (w - gamma * v)
        x = w - gamma * v
        assert_at(states, t, x, v)


def test_a_randomizer_that_does_not_commute_would_leave_the_range():
    class FirstEntry(rp.randomizers.Randomizer):
        """One outcome of rand-1, passed off as commuting."""

        is_all_or_nothing = True

        def draw(self, key, blocks):
            return ()

        def apply(self, draw, r, blocks):
            return r * np.array([2, 0])

        def omega(self, blocks):
            return 1.0

    problem = rp.Problem(fn.SquaredNorm(center=[1.0, -1]), h=fn.Point(0.0), K=np.array([[1.0, -1]]))
    states = path(RandPriLiCo(FirstEntry(), gamma=1.0, tau=0.25), problem, steps=1)[-1]
    np.testing.assert_allclose(states.v[0], [0.5, 0])


def test_the_rate_is_attained():
    problem = rp.Problem(f=fn.SquaredNorm(), h=fn.Point(0.0), K=np.array([[1.0, -1]]))
    solver = RandPriLiCo(Bernoulli(0.5), gamma=1.0, tau=0.25)
    figures = one_step(solver, problem, (np.zeros(2),), np.zeros(2), [1.0])
    np.testing.assert_allclose(figures, (3 / 4, 8, 6))


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("solver", "problem", "x"),
    [
        (DESTROY(EDGES), NETWORK, AGREED),
        pytest.param(DESTROY(EDGES, gradient=SAGA(1)), NETWORK, AGREED, marks=slow),
        pytest.param(PriLiCoSGD(gradient=SGD(2)), CONSTRAINED, X, marks=slow),
        pytest.param(RandPriLiCo(gradient=LooplessSVRG(2)), CONSTRAINED, X, marks=slow),
    ],
    ids=["DESTROY", "SAGA", "SGD", "SVRG"],
)
def test_the_guarantee_holds(solver, problem, x):
    _, rate, excess = worst_excess(solver, problem, (x,))
    assert rate < 1
    assert excess <= 1e-10


@slow
def test_destroy_in_float32():
    f = fn.Stacked(fn.LeastSquares, np.float32(LOCAL), np.float32(LOCAL_TARGETS))
    # The sum of this u0 is not 0, and `solve` traces it.
    options = {"u0": np.ones((4, 2), np.float32)}
    solution = solved(rp.Problem(f=f, h=fn.Consensus()), DESTROY(EDGES), **options)
    assert solution.u is None
    assert solution.x.dtype == np.float32
    np.testing.assert_allclose(solution.x, AGREED, atol=1e-4)


@slow
def test_the_tuned_path_is_the_plain_one():
    assert_advance_is_apply(RandPriLiCo(Bernoulli(0.3), gradient=SAGA(2)).bind(CONSTRAINED))


@slow
def test_a_state_with_v_outside_the_range_does_not_mislead():
    state = computed(lambda: PriLiCoSGD().bind(CONSTRAINED).init())
    state = eqx.tree_at(lambda state: state.v, state, np.ones(4))
    np.testing.assert_allclose(solved(CONSTRAINED, PriLiCoSGD(), state=state).x, X, atol=1e-5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: RandPriLiCo(RandK(1)).bind(CONSTRAINED), "commutes with W"),
        (lambda: RandPriLiCo(NaturalCompression()), "not marked `is_linear`"),
        (lambda: RandPriLiCo().bind(NETWORK), "subject to Kx = b"),
        (lambda: PriLiCoSGD(tau=np.ones(3)).bind(CONSTRAINED), "tau must be a scalar"),
        (lambda: DESTROY().bind(CONSTRAINED), "Consensus"),
        (lambda: DESTROY("ring"), "pairs of nodes or a gossip matrix"),
        (lambda: DESTROY([(0, 1), (1, 0), (2, 3)]).bind(NETWORK), "from node 0 to node 2"),
        (lambda: DESTROY([(0, 1), (1, 2), (2, 4)]).bind(NETWORK), "between 0 and 3, got 4"),
        (lambda: DESTROY(EDGES).bind(NETWORK).init(u0=np.ones((4, 2))), "sum of 0"),
        (lambda: DESTROY(np.eye(3)).bind(NETWORK), "4 nodes"),
        (lambda: DESTROY(np.eye(4) - LAPLACIAN / 4).bind(NETWORK), "pass I - M"),
        (lambda: DESTROY(-LAPLACIAN).bind(NETWORK), "positive semidefinite"),
        (lambda: DESTROY(np.eye(4) - np.eye(4)[[1, 2, 3, 0]]).bind(NETWORK), "symmetric"),
        (lambda: DESTROY(np.zeros((4, 4))).bind(NETWORK), "connected"),
    ],
)
def test_refusals(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


@slow
def test_a_traced_graph_that_is_not_connected_fails_alone():
    def solve(edges):
        return rp.solve(NETWORK, DESTROY(edges), throw=False).result

    results = computed(lambda: jax.vmap(solve)(np.array([EDGES, [(0, 1), (1, 0), (2, 3)]])))
    assert list(results) == [rp.Result.converged, rp.Result.invalid_input]


@pytest.mark.slow
def test_the_guarantee_of_float32_data_in_64_bit_mode():
    a, targets, b, k = (np.float32(data) for data in (A, TARGETS, B, K))
    problem = rp.Problem(f=fn.LeastSquares(a, targets), h=fn.Point(b), K=k)
    values = []
    for own in (problem, CONSTRAINED):
        stepper = PriLiCoSGD().bind(own)
        values.append(stepper.guarantee(rp.solve(own, PriLiCoSGD())).lyapunov(stepper.init()))
    assert values[0].dtype == np.float32
    np.testing.assert_allclose(*values, rtol=1e-3)
