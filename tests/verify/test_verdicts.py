"""True claims hold, false ones are refuted, and what cannot be known is undecided."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import randprox_jax as rp
from randprox_jax import functions as fn
from randprox_jax.randomizers import Bernoulli
from randprox_jax.verify._reference import Point, reference_point
from tests.verify import printed
from tests.verify.instances import (
    FEASIBLE,
    NEARLY_TIGHT,
    ONE,
    POINTS,
    REDUNDANT,
    TIGHT,
    A,
    B,
    check,
    constrained,
    lasso,
    nonsmooth,
    square,
)
from tests.verify.invented import Biased, Listed, Skipping

QUICK = ("Theorems 1 and 5", "Theorem 4, rank deficient")
SINGULAR_VALUES = np.linalg.svd(A)[1]
GAMMA, P = 1 / SINGULAR_VALUES[0] ** 2, 0.15
RATE = max((1 - GAMMA * SINGULAR_VALUES[-1] ** 2) ** 2, 1 - P**2)


@pytest.mark.parametrize(
    "instance",
    [
        pytest.param(instance, id=name, marks=[] if name in QUICK else [pytest.mark.slow])
        for name, instance in {**TIGHT, **NEARLY_TIGHT}.items()
    ],
)
def test_a_tight_rate_holds_and_a_gap_5_percent_larger_does_not(instance):
    report = check(*instance.build())
    assert (report.verdict, report.holds, report.is_exact) == ("holds", True, True)
    assert report.rate == pytest.approx(instance.rate, abs=1e-12)
    assert (instance.ratio or instance.rate) - 1e-6 <= report.worst_ratio <= instance.rate + 1e-12
    bolder = check(*instance.build(), rate=1 - 1.05 * (1 - instance.rate))
    assert (bolder.verdict, bolder.holds) == ("violated", False)


@pytest.mark.slow
@pytest.mark.parametrize(
    "theorem",
    [
        printed.sdm_theorem_6,
        printed.coordinate_theorem_4,
        lambda: printed.coordinate_theorem_4(3.0),
    ],
    ids=["SDM", "coordinate", "coordinate, with a negative rate"],
)
def test_the_search_alone_refutes_a_printed_theorem(theorem):
    problem, solver, claim = theorem()
    report = check(problem, solver, **claim, seeds=1, steps=1)
    assert report.verdict == "violated"
    assert report.ratios["search"] > report.rate + 0.01


@pytest.mark.slow
@pytest.mark.parametrize("weight", [1e-3, 1e-6])
def test_a_rate_that_fails_only_far_away_is_refuted(weight):
    f = fn.SquaredNorm(np.array([weight, 1, 1, 1]), POINTS[0])
    problem = rp.Problem(f, h=fn.Logistic(np.sign(B)), K=A)
    solver = rp.RandProx(Bernoulli(0.5), gamma=1.0)
    # Far out the loss is flat, and a gradient step shrinks the first entry by 1 - weight.
    at_infinity = (1 - weight) ** 2
    report = check(problem, solver)
    assert report.holds
    assert report.worst_ratio == pytest.approx(at_infinity, abs=0.02 * weight)
    assert check(problem, solver, rate=at_infinity - 0.1 * weight).verdict == "violated"


@pytest.mark.slow
def test_a_correct_method_holds_on_100_keys():
    problem, solver = lasso(), rp.ProxSkip(P, gamma=GAMMA)
    reports = [check(problem, solver, key=jax.random.key(seed)) for seed in range(100)]
    assert {report.verdict for report in reports} == {"holds"}
    # The rate is attained here, so nothing but the allowance for rounding lets it pass.
    np.testing.assert_allclose([report.worst_ratio for report in reports], RATE, atol=1e-5)


def test_an_overlong_step_is_caught():
    def verdict(**steps):
        return check(lasso(), rp.ProxSkip(P, **steps, check_steps=False)).verdict

    assert verdict(gamma=2.1 * GAMMA) == "violated"
    assert verdict(gamma=GAMMA, tau=1 / GAMMA) == "violated"
    # Barely outside the theory, nothing is claimed and nothing fails.
    assert verdict(gamma=GAMMA, tau=1.0001 * P / GAMMA) == "undecided"


@pytest.mark.parametrize(("gain", "verdict"), [(1, "holds"), (P, "violated"), (1.1, "violated")])
def test_a_biased_randomizer_is_caught(gain, verdict):
    solver = rp.RandProx(Biased(Bernoulli(P), np.array(gain, float)), gamma=GAMMA)
    assert check(lasso(), solver).verdict == verdict


def _psi(state, solution):
    dual = GAMMA / P**2 * printed.squares(state.u - solution.u)
    return printed.squares(state.x - solution.x) / GAMMA + dual


def _invented(kind, relaxation, rate):
    stepper = kind(lasso(), *map(jnp.asarray, np.array([GAMMA, P / GAMMA, P, relaxation])))
    return check(lasso(), stepper, lyapunov=_psi, rate=rate)


def test_a_users_own_method_holds_until_it_forgets_to_divide_by_1_plus_omega():
    assert _invented(Listed, P, RATE).holds
    report = _invented(Listed, 1, RATE)
    assert report.verdict == "violated"
    # The counterexample stands up to a computation that owes nothing to the check.
    problem, state = lasso(), report.worst_state
    stepper, solution = Listed(problem, GAMMA, P / GAMMA, P, 1), _lasso_solution()
    after = [_psi(stepper.apply(state, heads), solution) for heads in (0, 1)]
    ratio = ((1 - P) * after[0] + P * after[1]) / _psi(state, solution)
    assert ratio == pytest.approx(report.worst_ratio, rel=1e-6)


def test_sampled_outcomes_give_an_interval_and_decide_only_outside_it():
    report = _invented(Skipping, P, RATE)
    assert (report.verdict, report.is_exact) == ("undecided", False)
    assert report.worst_interval[0] < RATE < report.worst_interval[1]
    assert "sampled" in str(report)
    assert _invented(Skipping, P, 0.9).verdict == "violated"


def _lasso_solution():
    x = np.zeros(4)
    for _ in range(5000):
        v = x - GAMMA * A.T @ (A @ x - B)
        x = np.sign(v) * np.maximum(np.abs(v) - 0.5 * GAMMA, 0)
    return Point(x, A.T @ (B - A @ x))


@pytest.mark.slow
@pytest.mark.parametrize("error", 10.0 ** np.arange(-13, 1))
def test_an_inaccurate_reference_never_refutes_a_true_claim(error):
    random, solver = np.random.default_rng(0), rp.ProxSkip(P, gamma=GAMMA)
    for _ in range(3):
        solution = tuple(part + error * random.normal(size=4) for part in _lasso_solution())
        report = check(lasso(), solver, solution=solution)
        assert report.verdict != "violated"
        assert error > 1e-8 or report.holds
        assert error < 1e-3 or "too inaccurate" in str(report)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("problem", "solver"),
    [
        (nonsmooth, rp.CoordinatePrimalDual()),
        (nonsmooth, rp.ActivatedDouglasRachford()),
        (nonsmooth, rp.PD3O()),
        (lambda: rp.Problem(h=fn.Point(REDUNDANT @ FEASIBLE), K=REDUNDANT), rp.Kaczmarz()),
    ],
)
def test_nor_does_it_refute_descent_terms_or_methods_without_u(problem, solver):
    problem, random = problem(), np.random.default_rng(0)
    exact = reference_point(problem, solver.bind(problem), None)
    for error in 10.0 ** np.arange(-14, 1):
        solution = tuple(part + error * random.normal(size=part.shape) for part in exact)
        report = check(problem, solver, solution=solution)
        assert report.verdict != "violated"
        assert error > 1e-9 or report.holds


def test_float32_decides_what_it_can_and_says_what_it_cannot():
    problem = rp.Problem(fn.LeastSquares(np.float32(A), np.float32(B)), h=fn.L1Norm(0.5))
    coarse = check(problem, rp.ProxSkip(0.003))
    assert coarse.verdict == "undecided"
    assert "float32 is too coarse" in str(coarse)
    assert check(problem, rp.ProxSkip(0.3)).holds
    assert check(problem, rp.ProxSkip(0.3), rate=0.9).verdict == "violated"


def test_heavy_tails_are_reported_and_are_no_violation():
    problem = rp.Problem(square(), h=fn.Point(0.0), K=ONE)
    solver = rp.RandProx(Bernoulli(0.5), gamma=0.01, tau=50.0)
    report = check(problem, solver, x0=np.ones(1), seeds=1024, steps=300)
    runs = report.runs
    assert report.holds
    assert "cannot decide" in str(report)
    # The second moments of (x, u) follow a linear recursion.
    skip = np.array([[0.99, -0.01], [0, 1]])
    take = np.array([[0, 0], [49.5, 0.5]])
    moment, exact = np.diag([1.0, 0]), []
    for _ in range(301):
        exact.append(100 * moment[0, 0] + 0.04 * moment[1, 1])
        moment = (skip @ moment @ skip.T + take @ moment @ take.T) / 2
    exact = np.array(exact)[runs.steps]
    assert runs.mean[-1] < exact[-1] / 100
    assert 0 < runs.reliable_steps < 100
    is_reliable = runs.steps <= runs.reliable_steps
    assert np.all((runs.lower <= exact)[is_reliable] & (exact <= runs.upper)[is_reliable])


def test_a_run_that_reaches_rounding_error_is_no_violation():
    report = check(lasso(), rp.PDDY(), steps=2000)
    assert report.holds
    assert report.runs.mean[-1] > 1e10 * report.runs.bound[-1]
    assert "rounding floor" in str(report)
    assert report.runs.fitted_rate <= report.rate


@pytest.mark.exhaustive
@pytest.mark.parametrize("scale", [1e-8, 1e8])
@pytest.mark.parametrize(
    "solver", [rp.RandProx(Bernoulli(0.3)), rp.CoordinatePrimalDual(), rp.SDM()]
)
def test_the_verdict_does_not_depend_on_units(solver, scale):
    for size, weight in ((scale, 1), (1, scale)):
        f = fn.LeastSquares(weight**0.5 * A, weight**0.5 * size * B)
        problem = rp.Problem(f, h=fn.L1Norm(0.5 * weight * size), K=np.eye(4))
        assert check(problem, solver).holds
        assert check(problem, solver, rate=0.3).verdict == "violated"


@pytest.mark.slow
def test_a_solution_without_a_multiplier_is_completed():
    problem, solver = constrained(), rp.SDM(multipliers=False)
    solution = rp.solve(problem, solver, key=jax.random.key(0))
    report = check(problem, solver, solution=solution)
    assert solution.u is None
    assert report.holds
    assert report.reference_residual < 1e-13


@pytest.mark.slow
def test_a_reference_that_plain_steps_cannot_reach_is_still_accurate():
    weights = np.geomspace(1e-5, 1, 4)
    problem = rp.Problem(fn.SquaredNorm(weights, B[:4]), h=fn.L1Norm(1e-6))
    report = check(problem, rp.ProxSkip())
    assert report.holds
    assert report.reference_residual < 1e-12


@pytest.mark.slow
def test_a_problem_without_a_solution_is_undecided():
    problem = rp.Problem(square(), h=fn.Point(np.array([0.0, 1.0])), K=np.ones((2, 1)))
    assert check(problem, rp.RandProx(Bernoulli(0.5))).verdict == "undecided"
