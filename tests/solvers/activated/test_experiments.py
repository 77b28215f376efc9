"""The two experiments of the paper. Errors are 20 log10(|x - x*| / |x*|), in decibels."""

import cvxpy as cp
import jax
import numpy as np
import pytest

import randprox_jax as rp
from randprox_jax import functions as fn, operators as op
from randprox_jax.solvers._activated import ActivatedDouglasRachford

pytestmark = [pytest.mark.exhaustive, pytest.mark.optimized]

VARIANTS = [(1, "anchor"), (2, "anchor"), (2, "mean"), (3, "anchor")]


def run(problem, gamma, framework, coupling, *epochs):
    stepper = ActivatedDouglasRachford(framework, gamma=gamma, coupling=coupling).bind(problem)
    steps = [np.int32(count * stepper.layout.count) for count in epochs]
    return [stepper.advance(stepper.init(), jax.random.key(0), count).x for count in steps]


def decibels(points, answer):
    return 20 * np.log10(np.linalg.norm(points - answer, axis=-1) / np.linalg.norm(answer))


def test_the_overlapping_group_lasso():
    random, m = np.random.default_rng(0), 40
    A, b = random.normal(size=(1000, 3610)), random.normal(100, 10, size=1000)
    K = op.SelectGroups(90 * np.arange(m)[:, None] + np.arange(100), 3610)
    g = (5 / m**2 * fn.LeastSquares(A, b)).factorized()
    problem = rp.Problem(g=g, h=fn.L21Norm(1 / m, axis=1), K=K)
    *third, answer = run(problem, 40.0, 3, "anchor", 100, 300, 1200)
    groups = answer[K.indices]
    slope = K.adjoint(groups / np.linalg.norm(groups, axis=1, keepdims=True)) / m
    assert np.linalg.norm(g.grad(answer) + slope) < 1e-6 * np.linalg.norm(slope)
    points = [run(problem, 40.0, framework, "anchor", 100, 300) for framework in (1, 2)] + [third]
    errors = decibels(np.array(points), np.asarray(answer))
    np.testing.assert_allclose(errors, [[-20, -44], [-27, -69], [-29, -73]], atol=10)


@pytest.mark.parametrize(
    ("shape", "mean", "variance", "epochs", "expected"),
    [
        ((50, 100), 0, 1, 300, pytest.approx([-51, -76, -81, -82], abs=20)),
        # A mean of 100 makes the samples nearly parallel, and progress very slow.
        ((500, 1000), 100, 10, 200, pytest.approx([-0.2, -0.3, -0.3, -0.6], abs=0.2)),
    ],
)
def test_the_hinge_loss_classifier(shape, mean, variance, epochs, expected):
    random, m = np.random.default_rng(0), shape[0]
    rows = random.normal(mean, variance**0.5, shape) * random.choice([-1, 1], (m, 1))
    weights, root = cp.Variable(m), np.linalg.qr(rows.T, mode="r")
    dual = cp.sum_squares(root @ weights) / 2 - cp.sum(weights)
    cp.Problem(cp.Minimize(dual), [weights >= 0, weights <= 1 / m]).solve(
        cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12
    )
    h = fn.Stacked(lambda row: fn.Composed(fn.Hinge(1.0, 1 / m), row[None]), rows)
    problem = rp.Problem(g=fn.SquaredNorm(), h=h, K=op.Replicate(m))
    points = np.array([run(problem, 1.0, *variant, epochs)[0] for variant in VARIANTS])
    assert decibels(points, rows.T @ weights.value).tolist() == expected
