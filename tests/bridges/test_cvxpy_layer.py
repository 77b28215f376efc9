"""The layer, against closed forms and cvxpylayers."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import randprox_jax as rp
from randprox_jax.cvxpy import Layer

slow = pytest.mark.slow
random = np.random.default_rng(0)
A, B, C = random.normal(size=(6, 3)), random.normal(size=6), random.normal(size=3)


def clipping():
    """min(v, limit), and the multiplier max(v - limit, 0); infeasible for a limit below -5."""
    x, v, limit = cp.Variable(3), cp.Parameter(3), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - v) / 2), [x <= limit, x >= -5])
    return Layer(problem, [v, limit], [x, problem.constraints[0].dual_variables[0]])


CLIP, V = clipping(), np.array([[-1.0, 0.3, 2], [3, 0, -2]])


@pytest.mark.slow
def test_a_batch_is_solved_and_a_failure_is_named():
    x, dual = CLIP(V, np.array([0.5, 1.0]))
    assert_allclose(x, np.minimum(V, [[0.5], [1]]), atol=1e-6)
    assert_allclose(dual, V - x, atol=1e-6)
    with pytest.raises(rp.SolveError, match="Member 1 of the batch ended with infeasible"):
        CLIP(V, np.array([0.5, -9.0]))


@pytest.mark.exhaustive
def test_it_is_pure_jax_in_both_modes_and_a_failed_member_spoils_no_other():
    def loss(v, limits):
        x = jax.vmap(CLIP, (None, 0))(v, limits)[0]
        return jnp.where(jnp.isnan(x), 0, x).sum(), x

    limits, gradient = np.array([0.5, -9.0]), jax.jit(jax.grad(loss, (0, 1), has_aux=True))
    (in_v, in_limits), x = gradient(V[0], limits)
    assert_allclose(np.append(in_v, in_limits), [1, 1, 0, 1, 0], atol=1e-6)
    assert np.isnan(x[1]).all()
    assert "callback" not in gradient.lower(V[0], limits).as_text()
    slopes = jax.jacfwd(CLIP)(np.float32(V[0]), np.float32(0.5))
    assert slopes[0].dtype == np.float32
    assert_allclose(slopes, [np.diag([1, 1, 0]), np.diag([0, 0, 1])], atol=1e-3)


def test_bad_input_is_named():
    x, a, b = cp.Variable(), cp.Parameter(name="a", nonneg=True), cp.Parameter(name="b")
    problem = cp.Problem(cp.Minimize(a * cp.abs(x - 1) + x**2))
    with pytest.raises(ValueError, match="must be DPP"):
        Layer(cp.Problem(cp.Minimize(cp.abs(a * b * x))), [a, b], [x])
    with pytest.raises(ValueError, match="each of the problem's once: a"):
        Layer(problem, [b], [x])
    with pytest.raises(ValueError, match="neither a variable"):
        Layer(problem, [a], [cp.Variable()])
    with pytest.warns(UserWarning, match=r"ignored: \['solve_method'\]"):
        layer = Layer(problem, [a], [x], solver_args={"solve_method": "SCS", "eps": 1e-8})
    with pytest.raises(ValueError, match="a must be at least 0, got -1"):
        layer(-1.0)
    with pytest.raises(ValueError, match=r"a has shape \(\).*got shape \(2, 3\)"):
        layer(V)
    with pytest.raises(ValueError, match="takes 1 values, got 2"):
        layer(1.0, 1.0)
    with pytest.raises(ValueError, match=r"one size, got \[2, 3\]"):
        CLIP(V, C)


def least_deviations():
    x, matrix, b = cp.Variable(3), cp.Parameter((6, 3)), cp.Parameter(6)
    problem = cp.Problem(cp.Minimize(cp.norm1(matrix @ x - b)), [x >= -0.4])
    return problem, [matrix, b], [x], [A, np.stack([B, B[::-1]])]


def quadratic_program():
    x, root, q, G = cp.Variable(3), cp.Parameter((3, 3)), cp.Parameter(3), cp.Parameter((6, 3))
    cost = cp.sum_squares(root @ x) / 2 + q @ x
    problem = cp.Problem(cp.Minimize(cost), [G @ x <= 0.5, cp.sum(x) == 0.1])
    return problem, [root, q, G], [x], [A[:3] + 2 * np.eye(3), 5 * C, A]


def portfolio():
    x, returns, risk = cp.Variable(3, nonneg=True), cp.Parameter(3), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Maximize(returns @ x - risk * cp.norm(A @ x)), [cp.sum(x) == 1])
    return problem, [returns, risk], [x], [C, np.array(2.0)]


def nearest_correlation():
    X, target = cp.Variable((3, 3), PSD=True), cp.Parameter((3, 3))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - target)), [cp.diag(X) == 1])
    return problem, [target], [X], [np.array([[1, 0.9, -0.8], [0.7, 1, 0.9], [-0.9, 0.6, 1]])]


def bounded_softmax():
    p, scores = cp.Variable(3), cp.Parameter(3)
    problem = cp.Problem(cp.Maximize(scores @ p + cp.sum(cp.entr(p))), [cp.sum(p) == 1, p <= 0.5])
    return problem, [scores], [p], [np.array([2.0, 0.3, -0.2])]


def geometric_program():
    x, y, a, c = (
        cp.Variable(pos=True),
        cp.Variable(pos=True),
        cp.Parameter(pos=True),
        cp.Parameter(),
    )
    problem = cp.Problem(cp.Minimize(1 / (x * y)), [a * x + y + x**c <= 4])
    return problem, [a, c], [x, y], [np.array(2.0), np.array(-0.5)]


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(quadratic_program, marks=slow),
        *(
            pytest.param(own, marks=pytest.mark.exhaustive)
            for own in (
                least_deviations,
                portfolio,
                nearest_correlation,
                bounded_softmax,
                geometric_program,
            )
        ),
    ],
)
def test_values_and_gradients_are_those_of_cvxpylayers(make):
    peer = pytest.importorskip("cvxpylayers.jax")
    problem, parameters, variables, values = make()

    def measure(kind, **options):
        layer = kind(problem, parameters, variables, gp=make is geometric_program)

        def loss(values):
            outputs = layer(*values, solver_args={"eps": 1e-10, **options})
            ramps = (jnp.sin(jnp.arange(1, own.size + 1)) @ own.ravel() for own in outputs)
            return sum(ramps), outputs

        return jax.tree.leaves(jax.grad(loss, has_aux=True)(list(map(jnp.asarray, values))))

    for own, theirs in zip(measure(Layer), measure(peer.CvxpyLayer), strict=True):
        assert_allclose(own, theirs, rtol=1e-4, atol=1e-5, strict=True)


@pytest.mark.exhaustive
def test_symmetric_diagonal_and_complex_parameters_and_variables():
    P, D, w = (
        cp.Parameter((3, 3), PSD=True),
        cp.Parameter((3, 3), diag=True),
        cp.Parameter(3, complex=True),
    )
    x, Y, z = cp.Variable(3), cp.Variable((3, 3), diag=True), cp.Variable(3, complex=True)
    real = cp.Problem(cp.Minimize(cp.quad_form(x, P) / 2 - C @ x + cp.sum_squares(Y - D - 1)))
    layer, matrix = Layer(real, [P, D], [x, Y]), A.T @ A
    gradient, (x, Y) = jax.grad(
        lambda P: (lambda out: (out[0] @ C, out))(layer(P, np.diag(C))), has_aux=True
    )(matrix)
    assert_allclose(x, np.linalg.solve(matrix, C), atol=1e-6)
    assert_allclose(Y, np.diag(C + 1), atol=1e-6)
    assert_allclose(gradient, -np.outer(x, x), atol=1e-6)
    turned = Layer(cp.Problem(cp.Minimize(cp.sum_squares(z - 1j * w))), [w], [z])
    assert_allclose(turned(C + 1j * B[:3])[0], 1j * C - B[:3], atol=1e-6)
