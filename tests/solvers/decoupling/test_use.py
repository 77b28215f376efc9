"""What a user of SDM and its instances sees: answers, costs and errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import randprox_jax as rp
from randprox_jax import functions as fn, operators as op
from randprox_jax._core.xla.programs import Program
from randprox_jax.gradients import SAGA
from randprox_jax.randomizers import Bernoulli, Importance, Minibatch, NaturalCompression
from randprox_jax.solvers._decoupling import SDCA, SDM, SPDHG, Dykstra, Kaczmarz
from tests.problems import CONSTRAINTS, LABELS, PROBLEMS, A, B
from tests.solvers.group_lasso import assert_solves_group_lasso

KEY = jax.random.key(0)


@pytest.mark.slow
def test_the_overlapping_group_lasso_agrees_with_cvxpy():
    assert_solves_group_lasso(SDM(gradient=SAGA(3)))


def test_kaczmarz_finds_the_solution_nearest_to_the_start_in_float32():
    K, b, x0 = (a.astype(np.float32) for a in (CONSTRAINTS, B[:2], A[0]))
    solution = rp.solve(rp.Problem(h=fn.Point(b), K=K), Kaczmarz(), x0=x0, key=KEY)
    assert solution.u is None
    assert solution.x.dtype == np.float32
    np.testing.assert_allclose(solution.x, x0 - np.linalg.pinv(K) @ (K @ x0 - b), atol=1e-4)


@pytest.mark.parametrize(
    "solver",
    [SDCA(), Kaczmarz(), SDM(Importance(), decreasing=True), SDM(Importance(), multipliers=False)],
)
def test_no_operation_of_a_sparse_step_has_the_size_of_x_or_of_u(solver):
    problem = rp.Problem(f=fn.SquaredNorm(), h=fn.Point(1.0), K=scipy.sparse.eye_array(20_000))
    sizes = []

    def look(problem, key):
        stepper = solver.bind(problem)
        carry = stepper.enter(stepper.init())
        sizes.append(Program.of(lambda *a: stepper.update(*a), carry, stepper.draw(key)).is_small)

    jax.eval_shape(look, problem, KEY)
    assert sizes == [True]


def test_the_table_free_state_is_two_vectors():
    problem = rp.Problem(f=fn.SquaredNorm(), h=fn.Point(B), K=A)
    state = jax.eval_shape(lambda: SDM(multipliers=False).bind(problem).init())
    assert [leaf.shape for leaf in jax.tree.leaves(state)] == [(4,), (4,)]


def test_a_matrix_is_a_block_if_its_rows_are_independent():
    def problem(K):
        return rp.Problem(f=fn.SquaredNorm(), h=(fn.L2Norm(), fn.L1Norm()), K=(None, K))

    frame = 3 * np.linalg.qr(A[:4])[0][:2]
    np.testing.assert_allclose(SDM(gamma=1.0).bind(problem(frame)).tau, [1 / 2, 1 / 18])
    with pytest.raises(ValueError, match=r"multiple of the identity.*\(at index 1\)"):
        SDM(gamma=1.0).bind(problem(A[[0, 1, 0]]))


SVM = rp.Problem(f=fn.SquaredNorm(), h=fn.Hinge(LABELS), K=A)
REPEATS = rp.Problem(h=fn.L21Norm(axis=1), K=op.Select(np.array([[0, 1], [2, 2]]), 3))


@pytest.mark.parametrize(
    ("solver", "problem", "message"),
    [
        (SDM(gamma=2.0), SVM, "gamma is 2, but the theory needs it below 2"),
        (SDM(gamma=1.5, decreasing=True), SVM, "must start at 1 or below"),
        (SDM(decreasing=True), rp.Problem(h=fn.L1Norm(), like=2), "need a strongly convex f"),
        (SDM(multipliers=False), SVM, "Only affine constraints"),
        (SDM(), REPEATS, "multiple of the identity"),
        (SDM(), rp.Problem(f=lambda x: jnp.sum(x**4), like=2), "smoothness of f is unknown"),
        (SDCA(), PROBLEMS["fused lasso"].build(B), "SDCA needs f . g to be a `SquaredNorm`"),
        (SDCA(), rp.Problem(f=fn.Linear(1.0), h=fn.L1Norm(), like=2), "weight above 0"),
        (Dykstra(), SVM, "Dykstra needs every term of h to be an indicator"),
        (Kaczmarz(), SVM, "Kaczmarz needs h to be affine constraints"),
        (SPDHG(), SVM, "SPDHG needs a problem without f"),
    ],
)
def test_other_forms_are_refused_with_the_reason(solver, problem, message):
    with pytest.raises(ValueError, match=message):
        solver.bind(problem)


@pytest.mark.parametrize(
    ("method", "randomizer"),
    [(SDM, Minibatch(2)), (SDM, Bernoulli(0.5)), (SPDHG, NaturalCompression())],
)
def test_other_randomizers_are_refused(method, randomizer):
    with pytest.raises(TypeError, match="RandProx takes any randomizer"):
        method(randomizer)
