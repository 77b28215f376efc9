"""Sparse programs on the host, against HiGHS, Clarabel and published optima."""

import signal

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import randprox_jax as rp
from randprox_jax import functions as fn, operators as op
from randprox_jax._optimality import sparse
from tests.data import data_path
from tests.sparse.test_banded import CONTROL, optimum, signal as noisy

METHOD = "sparse interior point"
ROWS, COLUMNS = 40, 60


def linear(seed=0, spread=0):
    """(c, A, lower, upper, bounds) of a feasible, bounded program in units that differ."""
    random = np.random.default_rng(seed)
    A = scipy.sparse.random_array((ROWS, COLUMNS), density=0.1, rng=0, format="csr")
    A.data = random.normal(size=A.nnz)
    rows, columns = (10 ** random.uniform(-spread, spread, n) for n in A.shape)
    x, room = random.uniform(size=COLUMNS), random.uniform(size=ROWS) * (np.arange(ROWS) % 3 > 0)
    lower = np.where(np.arange(ROWS) % 3 == 1, -np.inf, A @ x - room)
    scaled = scipy.sparse.diags_array(rows) @ A @ scipy.sparse.diags_array(columns)
    cost, bounds = random.normal(size=COLUMNS) * columns, (0 * columns, 2 / columns)
    return cost, scaled.tocsr(), rows * lower, rows * (A @ x + room), bounds


def highs(c, A, lower, upper, bounds):
    return scipy.optimize.milp(c, bounds=bounds, constraints=(A, lower, upper))


def require_optimal(solution, c, A, lower, upper, bounds):
    """x is feasible, and u proves it optimal in the user's own rows."""
    x, u, best = (
        np.asarray(solution.x),
        np.asarray(solution.u),
        highs(c, A, lower, upper, bounds).fun,
    )
    assert solution.method == METHOD
    assert solution.objective == pytest.approx(best, rel=1e-6)
    assert np.all((bounds[0] <= x) & (x <= bounds[1]))
    assert np.all(abs(A @ x - np.clip(A @ x, lower, upper)) <= 1e-6 * (abs(A) @ bounds[1]))
    left = c + A.T @ u
    support = u @ np.where(u > 0, upper, np.where(u < 0, lower, 0))
    assert left @ np.where(left > 0, *bounds) - support == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("spread", [0, 3])
def test_linear_programs_in_any_units(spread):
    for seed in range(10):
        data = linear(seed, spread)
        require_optimal(rp.solve(rp.models.linear_program(*data)), *data)


def test_fixed_variables_and_empty_free_single_and_repeated_rows():
    c, A, lower, upper, (low, high) = linear()
    x = highs(c, A, lower, upper, (low, high)).x
    low[:5] = high[:5] = x[:5]
    single = scipy.sparse.csr_array(([-2.0], ([0], [7])), (1, COLUMNS))
    rows = scipy.sparse.vstack([A, -3 * A[:6], 0 * A[:2], A[[9]], single], "csr")
    lower = np.r_[lower, -3 * upper[:6], 0, -1, -np.inf, -2 * x[7]]
    upper = np.r_[upper, -3 * lower[:6], 0, 0, np.inf, np.inf]
    problem = rp.models.linear_program(c, rows, lower, upper, (low, high))
    require_optimal(rp.solve(problem), c, rows, lower, upper, (low, high))
    assert rp.Auto().on_host(problem).program.K.shape[0] == np.sum(np.diff(A.indptr) > 1)
    lower[ROWS + 6] = upper[ROWS + 6] = 1e-3
    problem = rp.models.linear_program(c, rows, lower, upper, (low, high))
    assert rp.solve(problem, throw=False).result == rp.Result.infeasible


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("weight", "level"), [(1.0, 0), (3000.0, 0), (100.0, 1000)])
def test_a_long_trend_filter(dtype, weight, level):
    y, x = (noisy(5000) + level).astype(dtype), cp.Variable(5000)
    with jax.enable_x64(dtype == np.float64):
        solution = rp.solve(rp.models.trend_filtering(y, weight))
    assert (solution.method, solution.x.dtype) == (METHOD, dtype)
    value = cp.sum_squares(x - (y.astype(float) - level)) / 2 + weight * cp.norm1(cp.diff(x, 2))
    best, found = optimum(value), np.asarray(solution.x, float) - level
    np.testing.assert_allclose(found, x.value, atol=1e-3)
    if dtype == np.float64:
        x.value = found
        assert value.value <= best * (1 + 1e-6)


def test_unlike_pieces_of_a_pytree_and_their_multipliers():
    n, random = 200, np.random.default_rng(0)
    A, y = scipy.sparse.random_array((n, n), density=0.02, rng=0), random.normal(size=n)
    like = {"a": jnp.zeros(n), "b": jnp.zeros(n)}
    a, b = (op.Part(name, like) for name in "ab")
    terms = fn.Translated(fn.Huber(0.5), y), 0.3 * fn.L1Norm(), fn.Box(-0.1, 0.2) + fn.Linear(y)
    operators = op.as_operator(A) @ a + b, op.Difference(n, 2) @ a, op.as_operator(A) @ b
    problem = rp.Problem(fn.SquaredNorm(0.1), fn.L1Norm(0.05), terms, operators, like)
    solution, (s, t) = rp.solve(problem), (cp.Variable(n), cp.Variable(n))
    value = cp.sum(cp.huber(A @ s + t - y, 0.5)) / 2 + 0.3 * cp.norm1(cp.diff(s, 2)) + y @ A @ t
    value += 0.05 * sum(cp.sum_squares(own) + cp.norm1(own) for own in (s, t))
    assert solution.method == METHOD
    assert solution.objective == pytest.approx(
        optimum(value, A @ t >= -0.1, A @ t <= 0.2), rel=1e-6
    )
    x, pushed = np.asarray(solution.x["b"]), np.asarray(problem.K.adjoint(solution.u)["b"])
    assert 0 < np.count_nonzero(x) < n
    np.testing.assert_allclose((0.1 * x + pushed)[x != 0], -0.05 * np.sign(x[x != 0]), atol=1e-6)


def test_tiny_programs_that_presolve_may_leave_without_a_matrix():
    random, endings = np.random.default_rng(0), {0: "converged", 2: "infeasible", 3: "unbounded"}
    for share in np.tile([0, 0.4, 0.8], 20):
        A = random.integers(-1, 2, (2, 3)) * (random.random((2, 3)) < share) * 1.0
        c, upper = random.integers(-1, 2, 3) * 1.0, random.integers(-1, 2, 2) * 1.0
        bounds = random.choice([-np.inf, 0], 3), random.choice([np.inf, 0, 1], 3)
        exact = scipy.optimize.linprog(
            c, A, upper, bounds=np.transpose(bounds), options={"presolve": False}
        )
        problem = rp.models.linear_program(c, scipy.sparse.csr_array(A), None, upper, bounds)
        solution = rp.solve(problem, throw=False)
        ending = rp.Result(int(solution.result)).name
        # A ray that no constraint stops may be found before it is seen that no point is feasible.
        assert ending == endings[exact.status] or (ending, exact.status) == ("unbounded", 2)
        assert exact.status or solution.objective == pytest.approx(exact.fun, abs=1e-6)


@pytest.mark.parametrize("kind", ["no cost", "zero solves it", "only equations"])
def test_programs_whose_terms_vanish(kind):
    c, A, lower, upper, bounds = linear()
    if kind == "no cost":
        x = rp.solve(rp.models.linear_program(0 * c, A, lower, upper, bounds)).x
        assert np.all(abs(A @ x - np.clip(A @ x, lower, upper)) < 1e-6)
    elif kind == "zero solves it":
        problem = rp.models.linear_program(abs(c), A, -np.inf + 0 * upper, 0 * upper, bounds)
        assert abs(rp.solve(problem).x).max() < 1e-9
    else:
        x = rp.solve(rp.Problem(fn.SquaredNorm(center=c), h=fn.Point(0 * upper), K=A)).x
        np.testing.assert_allclose(x, c - np.linalg.pinv(A.toarray()) @ (A @ c), atol=1e-7)


def test_bad_numbers_and_limits_are_named():
    c, *rest = linear()
    problem = rp.models.linear_program(c, *rest)
    spoiled = rp.models.linear_program(np.where(np.arange(COLUMNS), c, np.nan), *rest)
    assert rp.solve(spoiled, throw=False).result == rp.Result.nonfinite
    crossed = jax.tree.map(lambda own: -own if own.dtype == float else own, problem)
    assert rp.solve(crossed, throw=False).result == rp.Result.invalid_input
    short = rp.solve(problem, max_steps=3, throw=False)
    assert (short.result, short.stats.steps) == (rp.Result.max_steps, 3)
    assert rp.solve(problem, rtol=0, max_steps=50, throw=False).result == rp.Result.max_steps
    assert (
        rp.Auto(platform="gpu").on_host(problem)
        is rp.Auto(factorize=False).on_host(problem)
        is None
    )


def test_history_progress_and_a_callback_change_nothing(capsys):
    problem, seen = rp.models.linear_program(*linear()), []
    plain = rp.solve(problem)
    watched = rp.solve(problem, history=True, progress=True, callback=lambda own: seen.append(own))
    np.testing.assert_array_equal(watched.x, plain.x)
    assert "100%" in capsys.readouterr().err
    history, last = watched.history, watched.history.length - 1
    assert history.steps[last] == plain.stats.steps
    assert list(history.steps[:last]) == [own.stats.steps for own in seen]
    assert history.objective[last] == pytest.approx(float(plain.objective))
    assert history.dual_residual[last] == plain.stats.dual_residual
    assert rp.solve(problem, time_limit=0).result == rp.Result.stopped


@pytest.mark.slow
def test_an_interrupted_solve_goes_on_from_its_checkpoint(tmp_path):
    problem, steps = rp.models.linear_program(*linear()), []

    def interrupt(solution):
        steps.append(int(solution.stats.steps))
        if steps == [0, 8, 10]:
            signal.raise_signal(signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            rp.solve(problem, checkpoint=tmp_path, callback=interrupt)
    finally:
        signal.signal(signal.SIGINT, previous)
    resumed = rp.solve(problem, checkpoint=tmp_path, callback=interrupt, history=True)
    assert steps[:4] == [0, 8, 10, 12]
    np.testing.assert_array_equal(resumed.x, rp.solve(problem).x)


@pytest.mark.slow
def test_states_pass_between_the_host_and_jit():
    problem = rp.models.linear_program(*linear())
    eager = rp.solve(problem)
    carried, objectives = jax.lax.scan(
        lambda state, _: ((own := rp.solve(problem, state=state)).state, own.objective),
        eager.state,
        length=2,
    )
    np.testing.assert_allclose(objectives, eager.objective, rtol=1e-6)
    assert rp.solve(problem, state=carried).stats.steps < eager.stats.steps


def test_warm_starts_save_steps_in_a_control_loop():
    (A, B), problem = CONTROL["chain"](4), CONTROL["planner"](8, 2, 30)
    x0, state, cold, warm = np.random.default_rng(0).normal(size=8), None, 0, 0
    for _ in range(12):
        now = problem(A, B, np.ones(8), x0)
        fresh, solution = rp.solve(now), rp.solve(now, state=state)
        assert solution.objective == pytest.approx(float(fresh.objective), rel=1e-6)
        cold, warm, state = cold + fresh.stats.steps, warm + solution.stats.steps, solution.state
        x0 = np.asarray(solution.x[8:16])
    assert warm < 0.75 * cold
    assert rp.solve(now, state=state).stats.steps == 0


@pytest.mark.slow
def test_plain_grad_of_a_program_too_large_for_a_dense_factor():
    n, random = 2500, np.random.default_rng(0)
    A = scipy.sparse.random_array((1500, n), density=3 / n, rng=0, format="csr")
    D = scipy.sparse.random_array((800, n), density=2 / n, rng=1, format="csr")
    P, (q, w, change) = D.T @ D + scipy.sparse.eye_array(n), random.normal(size=(3, n))

    def loss(t):
        problem = rp.models.quadratic_program(P, q + t * change, A, None, 0.1 + t, (-1, 1))
        solution = rp.solve(problem)
        assert solution.method == METHOD
        return w @ solution.x

    def by_clarabel(t):
        x = cp.Variable(n)
        value = (cp.sum_squares(D @ x) + cp.sum_squares(x)) / 2 + (q + t * change) @ x
        problem = cp.Problem(cp.Minimize(value), [A @ x <= 0.1 + t, cp.abs(x) <= 1])
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-14, tol_feas=1e-13)
        return w @ x.value

    assert jax.grad(loss)(0.0) == pytest.approx(
        (by_clarabel(1e-5) - by_clarabel(-1e-5)) / 2e-5, rel=1e-3
    )


def test_the_fill_is_estimated_without_a_factorization():
    line = scipy.sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(100, 100))
    grid = scipy.sparse.kronsum(line, line, "csr")
    shuffle = np.random.default_rng(0).permutation(10_000)
    assert sparse.has_order_within(grid[shuffle][:, shuffle], sparse.Fill(1.5e6, np.inf))
    # Nested dissection, which is optimal up to a constant, leaves 3e5 entries.
    assert not sparse.has_order_within(grid, sparse.Fill(1e5, np.inf))
    A = scipy.sparse.random_array((20_000, 20_000), density=5e-4, rng=0)
    assert rp.Auto().on_host(rp.models.linear_program(np.ones(20_000), A, 1, None, (0, 1))) is None


OPTIMA = {
    "bandm.mps.gz": -1.58628018e02,
    "fffff800.mps.gz": 5.55679565e05,
    "forplan.mps.gz": -6.64218961e02,
    "LISWET8.mat": 7.14470056e02,
    "POWELL20.mat": 5.20895828e10,
    "QSCSD8.mat": 9.40763574e02,
    "QGROW22.mat": -1.49628953e08,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIMA)
def test_hard_standard_programs(name):
    solution = rp.solve(rp.io.read_program(data_path(f"programs/{name}")).problem())
    assert solution.objective == pytest.approx(OPTIMA[name], rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["galenet", "woodinfe"])
def test_infeasible_netlib_files(name):
    problem = rp.io.read_program(data_path(f"netlib_infeasible/{name}.mps")).problem()
    solution = rp.solve(problem, throw=False)
    assert (solution.method, solution.result) == (METHOD, rp.Result.infeasible)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bandm", "boeing1", "scfxm3", "ship04l", "standata"])
def test_infeasible_and_unbounded_variants(name):
    read = rp.io.read_program(data_path(f"programs/{name}.mps.gz"))
    c, A, lower, upper, (low, high) = read.q, read.A, read.lower, read.upper, read.bounds
    best = highs(c, A, lower, upper, (low, high)).fun
    # A row asks for a cost 1% below the optimum.
    rows = (
        scipy.sparse.vstack([A, c[None]]),
        np.r_[lower, -np.inf],
        np.r_[upper, best - abs(best) / 100],
    )
    # A new variable undoes an old one that has no upper bound, for a little less than its cost.
    j = np.flatnonzero((high == np.inf) & (abs(A).sum(axis=0) > 0))[0]
    wider = np.r_[c, -c[j] - 0.01], scipy.sparse.hstack([A, -A[:, [j]]]), lower, upper
    variants = {
        rp.Result.infeasible: (c, *rows, (low, high)),
        rp.Result.unbounded: (*wider, (np.r_[low, 0], np.r_[high, np.inf])),
    }
    for result, data in variants.items():
        assert not highs(*data).success
        assert rp.solve(rp.models.linear_program(*data), throw=False).result == result


@pytest.mark.parametrize("huge", [1e9, 1e13, 1e20])
def test_a_huge_bound_that_stands_for_none_changes_nothing(huge):
    c, A, lower, upper, bounds = data = linear()
    problem = rp.models.linear_program(c, A, np.maximum(lower, -huge), upper, bounds)
    require_optimal(rp.solve(problem), *data)
