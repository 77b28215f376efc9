"""Exact rates, against Kronecker matrices that are built by hand and against many runs."""

import itertools

import jax
import numpy as np
import pytest
import scipy.linalg

import randprox_jax as rp
from randprox_jax import functions as fn, verify
from randprox_jax.gradients import SGD
from randprox_jax.randomizers import NaturalCompression
from randprox_jax.verify import _exact_rate
from tests.verify.instances import FEASIBLE, FLAT, REDUNDANT, A, B, check, lasso

N, D = 3, 2
random = np.random.default_rng(0)
DATA, TARGETS = random.normal(size=(N, 4, D)), random.normal(size=(N, 4))
HESSIAN = scipy.linalg.block_diag(*(a.T @ a for a in DATA))
EYE, GAMMA = np.eye(N * D), 1 / np.linalg.norm(HESSIAN, 2)
# The multipliers sum to 0, so they are written in a basis of such vectors.
SUMMING_TO_0 = scipy.linalg.block_diag(
    EYE, np.kron(scipy.linalg.null_space(np.ones((1, N))), np.eye(D))
)


def clients(scale=1.0, dtype=float):
    return rp.models.federated_learning(
        fn.LeastSquares, dtype(scale) * DATA.astype(dtype), TARGETS.astype(dtype)
    )


def radius(weighted):
    return np.abs(np.linalg.eigvals(sum(p * np.kron(a, a) for p, a in weighted))).max()


def masked_rate(p, cohort, senders):
    """That of TAMUNA, and of Scaffnew if all clients send everything."""
    local = np.hstack([EYE - GAMMA * HESSIAN, -GAMMA * EYE])
    kept, chi = np.hstack([0 * EYE, EYE]), N * (senders - 1) / (senders * (N - 1))
    template = np.zeros((cohort, D))
    for one in range(senders * D):
        template[one % cohort, one // senders] = 1
    weighted, orders = (
        [(1 - p, np.vstack([local, kept]))],
        [*itertools.permutations(range(N), cohort)],
    )
    for order in orders:
        masks = np.zeros((N, D))
        masks[list(order)] = template
        mask = np.diag(masks.ravel())
        mean = np.kron(np.ones((N, N)), np.eye(D)) @ mask @ local / senders
        u = kept + p * chi / GAMMA * mask @ (local - mean)
        weighted.append((p / len(orders), np.vstack([mean, u])))
    return radius((p, SUMMING_TO_0.T @ a @ SUMMING_TO_0) for p, a in weighted)


def test_scaffnew_and_tamuna():
    rate = verify.exact_rate(clients(), rp.Scaffnew(0.3, gamma=GAMMA))
    assert isinstance(rate, float)
    assert rate == pytest.approx(masked_rate(0.3, N, N), abs=1e-10)
    rate = verify.exact_rate(clients(), rp.TAMUNA(0.3, cohort=2, senders=2, gamma=GAMMA))
    assert rate == pytest.approx(masked_rate(0.3, 2, 2), abs=1e-10)


def test_kaczmarz_on_equations_with_many_solutions():
    problem = rp.Problem(h=fn.Point(REDUNDANT @ FEASIBLE), K=REDUNDANT)
    rows = REDUNDANT @ scipy.linalg.orth(REDUNDANT.T)
    weights = np.sum(rows**2, axis=1)
    steps = [np.eye(3) - np.outer(row, row) / (row @ row) for row in rows]
    stepper = rp.Kaczmarz().bind(problem)
    p = np.asarray(stepper.outcomes()[1])
    assert np.allclose(p, 1 / 4) or np.allclose(p, weights / weights.sum())
    expected = radius(zip(p, steps, strict=True))
    assert verify.exact_rate(problem, stepper) == pytest.approx(expected, abs=1e-10)


def test_gradient_descent_ignores_the_null_space_and_can_diverge():
    values, problem = np.linalg.svd(FLAT)[1][:2] ** 2, rp.Problem(fn.LeastSquares(FLAT, B))
    for gamma in (1 / values[0], 3 / values[0]):
        rate = verify.exact_rate(problem, rp.PDDY(gamma=gamma, check_steps=False))
        assert rate == pytest.approx(np.max((1 - gamma * values) ** 2), abs=1e-10)


def test_the_matrix_free_path_gives_the_same(monkeypatch):
    monkeypatch.setattr(_exact_rate, "_DENSE_ORDER", 0)
    for p in (0.3, 0.01):
        rate = verify.exact_rate(clients(), rp.TAMUNA(p, cohort=2, senders=2, gamma=GAMMA))
        assert rate == pytest.approx(masked_rate(p, 2, 2), abs=1e-10)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_units_do_not_matter(scale):
    rate = verify.exact_rate(clients(scale), rp.Scaffnew(0.3, gamma=GAMMA / scale**2))
    assert rate == pytest.approx(masked_rate(0.3, N, N), abs=1e-10)


@pytest.mark.slow
def test_float32_data_are_promoted():
    with jax.enable_x64(False):
        rate = verify.exact_rate(clients(dtype=np.float32), rp.Scaffnew(0.3, gamma=GAMMA))
    assert rate == pytest.approx(masked_rate(0.3, N, N), abs=1e-6)


@pytest.mark.exhaustive
@pytest.mark.optimized
def test_check_reports_it_and_many_runs_show_it():
    solver = rp.TAMUNA(0.8, cohort=2, senders=2, gamma=GAMMA / 8)
    report = check(clients(), solver, seeds=4096, steps=400)
    assert report.exact_rate == verify.exact_rate(clients(), solver) < report.rate
    assert f"exact rate     {report.exact_rate:.6f}" in str(report)
    assert report.runs.reliable_steps == 400
    assert 1 - report.runs.fitted_rate == pytest.approx(1 - report.exact_rate, rel=0.02)


@pytest.mark.parametrize(
    ("problem", "solver", "reason"),
    [
        (lasso, rp.ProxSkip(0.3), "not affine"),
        (clients, rp.FedAvg(5), "not a solution"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                (lambda: rp.Problem(fn.LeastSquares(A, B), fn.Box(-1e9, 1e9)), rp.PDDY(), "affine"),
                (clients, rp.EF21(1), "not affine"),
                (clients, rp.LoCoDL(NaturalCompression()), "every outcome"),
                (lambda: rp.Problem(fn.LeastSquares(A, B)), rp.PDDY(gradient=SGD()), "go to 0"),
            ]
        ),
    ],
)
def test_other_problems_are_refused_with_the_reason(problem, solver, reason):
    with pytest.raises(ValueError, match=reason):
        verify.exact_rate(problem(), solver)
