"""The options of `solve`, its verdicts and its errors."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import randprox_jax as rp
from randprox_jax import functions as fn, operators as op
from randprox_jax.driver._history import Recorder
from randprox_jax.randomizers import Bernoulli, Minibatch
from tests.problems import COLUMNS, PROBLEMS, A, B

KEY = jax.random.key(0)
SKIPPING = rp.RandProx(Bernoulli(0.3))
D = np.diff(np.eye(COLUMNS), axis=0)


def fused_lasso(scale=1.0, fusion=0.3, b=B):
    f = fn.LeastSquares(scale**0.5 * A, scale**0.5 * b)
    return rp.Problem(f, fn.L1Norm(scale * 0.2), fn.L1Norm(scale * fusion), op.Difference(COLUMNS))


def distance_to_subdifferential(slope, point, weight):
    return np.where(point == 0, np.maximum(abs(slope) - weight, 0), slope - weight * np.sign(point))


def test_the_reported_residuals_bound_the_true_ones():
    for steps in (0, 7, 40):
        solution = rp.solve(fused_lasso(), SKIPPING, key=KEY, max_steps=steps, throw=False)
        x, u = np.array(solution.x), np.array(solution.u)
        dual = distance_to_subdifferential(-A.T @ (A @ x - B) - D.T @ u, x, 0.2)
        primal = np.where(abs(u) < 0.3, D @ x, np.minimum(np.sign(u) * (D @ x), 0))
        assert solution.result == rp.Result.max_steps
        assert solution.stats.steps == steps
        assert solution.stats.gradient_evaluations == steps * len(A)
        assert 0 < np.linalg.norm(dual) <= solution.stats.dual_residual * (1 + 1e-9)
        assert np.linalg.norm(primal) <= solution.stats.primal_residual * (1 + 1e-9)


def test_rescaling_the_objective_changes_nothing():
    first, *others = (rp.solve(fused_lasso(s), SKIPPING, key=KEY) for s in (1.0, 1e-12, 1e12))
    np.testing.assert_allclose(first.x, PROBLEMS["fused lasso"].answer(), atol=1e-6)
    for other in others:
        assert other.stats.steps == first.stats.steps
        np.testing.assert_allclose(other.x, first.x, atol=1e-12)


def test_an_absolute_tolerance_is_met():
    stats = rp.solve(fused_lasso(), SKIPPING, key=KEY, rtol=0, atol=1e-11).stats
    assert max(stats.primal_residual, stats.dual_residual) <= 1e-11


@pytest.mark.parametrize("steps", [{"gamma": 1e-20}, {"tau": 1e-20}], ids=["gamma", "tau"])
def test_a_step_lost_in_rounding_is_not_convergence(steps):
    problem = rp.Problem(fn.SquaredNorm(center=[3.0]), fn.L1Norm(0.5), fn.L1Norm(0.5))
    solver = rp.PDDY(**{"gamma": 1.0, "tau": 1.0, **steps})
    solution = rp.solve(problem, solver, x0=[2.4], u0=[0.1], max_steps=500, throw=False)
    assert solution.result == rp.Result.max_steps


@pytest.mark.parametrize(
    ("center", "weight"), [(0.0, 1.0), (1.0, 5.0)], ids=["no data", "everything shrunk away"]
)
def test_a_solution_at_zero_is_recognized(center, weight):
    f = fn.SquaredNorm([1.0, 2, 3], center * np.ones(3))
    solution = rp.solve(rp.Problem(f, h=fn.L1Norm(weight)), SKIPPING, key=KEY, x0=np.ones(3))
    np.testing.assert_allclose(solution.x, 0, atol=1e-9)
    assert solution.stats.steps < 2000


def test_a_distant_start_does_not_loosen_the_tolerance():
    solution = rp.solve(fused_lasso(), SKIPPING, key=KEY, x0=np.full(COLUMNS, 1e12))
    np.testing.assert_allclose(solution.x, PROBLEMS["fused lasso"].answer(), atol=1e-6)


def test_history_and_progress_change_nothing(capsys):
    plain = rp.solve(fused_lasso(), SKIPPING, key=KEY)
    watched = rp.solve(fused_lasso(), SKIPPING, key=KEY, history=3, progress=True)
    jax.effects_barrier()
    assert f"{plain.stats.steps:,} steps" in capsys.readouterr().err
    chex.assert_trees_all_close((plain.x, plain.stats), (watched.x, watched.stats), atol=1e-14)
    history = watched.history
    assert history.steps.shape == (3,)
    assert (history.steps[0], history.steps[-1]) == (0, plain.stats.steps)
    assert history.objective[-1] == pytest.approx(plain.objective)
    assert history.dual_residual[0] > 1e4 * history.dual_residual[-1]


@pytest.mark.parametrize("size", [2, 5, 8])
def test_history_thins_evenly_and_keeps_the_ends(size):
    recorder = Recorder.empty({"steps": jnp.int32(0)}, size)
    add = jax.jit(lambda recorder, check: recorder.add(check, {"steps": check}))
    for check in range(70):
        recorder = add(recorder, jnp.int32(check))
        kept = list(recorder.columns["steps"][: recorder.length])
        assert kept == [*range(0, check, int(recorder.stride)), check]
        assert len(kept) >= min(check + 1, size // 2 + 1)


def test_warm_starts():
    cold = rp.solve(fused_lasso(), SKIPPING, key=KEY)
    assert rp.solve(fused_lasso(), SKIPPING, key=KEY, state=cold.state).stats.steps == 0
    near = rp.solve(fused_lasso(fusion=0.30001), SKIPPING, key=KEY, x0=cold.x, u0=cold.u)
    assert 0 < near.stats.steps < cold.stats.steps


def test_failure_raises_and_keeps_the_work():
    with pytest.raises(rp.SolveError, match=r"Raise `max_steps`") as failure:
        rp.solve(fused_lasso(), SKIPPING, key=KEY, max_steps=20)
    assert "Solution: max_steps" in str(failure.value)
    assert rp.solve(fused_lasso(), SKIPPING, key=KEY, state=failure.value.solution.state).success


def test_failure_raises_under_jit():
    solve = eqx.filter_jit(lambda steps: rp.solve(fused_lasso(), rp.PDDY(), max_steps=steps).x)
    np.testing.assert_allclose(solve(jnp.array(9999)), PROBLEMS["fused lasso"].answer(), atol=1e-6)
    with pytest.raises(Exception, match="step limit"):
        jax.block_until_ready(solve(jnp.array(2)))


def test_each_member_of_a_batch_has_its_own_result():
    good = {"fusion": 0.3, "p": 0.3, "gamma": 0.2, "first": B[0], "max_steps": 10_000}
    members = [
        ({}, rp.Result.converged),
        ({"fusion": -1.0}, rp.Result.invalid_input),
        ({"p": 1.5}, rp.Result.invalid_input),
        ({"p": 0.0}, rp.Result.invalid_input),
        ({"gamma": 5.0}, rp.Result.invalid_input),
        ({"first": np.nan}, rp.Result.nonfinite),
        ({"max_steps": 3}, rp.Result.max_steps),
        ({"gamma": 0.1, "p": 0.9}, rp.Result.converged),
    ]

    def solve(fusion, p, gamma, first, max_steps):
        problem = fused_lasso(fusion=fusion, b=jnp.asarray(B).at[0].set(first))
        solver = rp.RandProx(Bernoulli(p), gamma=gamma)
        return rp.solve(problem, solver, key=KEY, max_steps=max_steps, throw=False)

    columns = {name: np.array([{**good, **m}[name] for m, _ in members]) for name in good}
    batch = jax.jit(jax.vmap(solve))(**columns)
    assert list(batch.result) == [result for _, result in members]
    assert "2 converged, 1 max_steps, 1 nonfinite, 4 invalid_input" in str(batch)
    alone = solve(**good)
    assert batch.stats.steps[0] == alone.stats.steps
    np.testing.assert_allclose(batch.x[0], alone.x, atol=1e-12)
    np.testing.assert_allclose(batch.x[-1], alone.x, atol=1e-6)


def test_divergence_is_nonfinite():
    solver = rp.RandProx(Bernoulli(0.3), gamma=50.0, check_steps=False)
    assert rp.solve(fused_lasso(), solver, key=KEY, throw=False).result == rp.Result.nonfinite


@pytest.mark.slow
@pytest.mark.parametrize("solver", [rp.PDDY(), SKIPPING, rp.RandProxMinibatch(2)], ids=repr)
def test_lowers_for_accelerators(solver):
    solve = jax.jit(lambda b: rp.solve(fused_lasso(b=b), solver, key=KEY, throw=False).x)
    for platform in ("cuda", "tpu"):
        program = jax.export.export(solve, platforms=[platform])(B).mlir_module()
        assert "while" in program
        assert "callback" not in program
        assert "xla_cpu" not in program


LASSO = fn.LeastSquares(A, B)
BAD_INPUT = {
    r"f must be smooth, got L1Norm": lambda: rp.Problem(f=fn.L1Norm()),
    r"g must be a function.*the class L1Norm": lambda: rp.Problem(g=fn.L1Norm),
    r"g must be .*Pass a smooth callable as f": lambda: rp.Problem(g=jnp.sum),
    r"Only h can be a tuple": lambda: rp.Problem(g=(fn.L1Norm(), fn.L2Norm())),
    r"K: .*class Difference. Call it": lambda: rp.Problem(LASSO, h=fn.L1Norm(), K=op.Difference),
    r"estimator goes in `gradient=`": lambda: rp.RandProx(rp.gradients.SAGA()),
    r"write `K\(x\)`": lambda: op.Difference(4) @ np.ones(4),
    r"not a pair for each variable": lambda: rp.models.linear_program(
        [1, 1], [[1, 1]], 0, 1, bounds=[(0, 1), (0, 1)]
    ),
    r"g needs a prox": lambda: rp.Problem(g=fn.L1Norm() + fn.L2Norm()),
    r"K was given without h": lambda: rp.Problem(LASSO, K=D),
    r"K: .*FromFunction": lambda: rp.Problem(LASSO, h=fn.L1Norm(), K=jnp.diff),
    r"h has 2 terms.*got 1": lambda: rp.Problem(LASSO, h=(fn.L1Norm(),) * 2, K=(D,)),
    r"K suggests \(7,\), f suggests \(4,\)": lambda: rp.Problem(
        LASSO, h=fn.L1Norm(), K=op.Difference(7)
    ),
    r"h does not fit Kx of shape \(3,\).*\(5,\)": lambda: rp.Problem(
        LASSO, h=fn.L1Norm(np.ones(5)), K=D
    ),
    r"f does not fit.*scalar": lambda: rp.Problem(f=lambda x: x**2, like=3),
    r"Pass `like=`": lambda: rp.solve(rp.Problem(g=fn.L1Norm())),
    r"weight.*-1": lambda: fn.L1Norm(-1),
    r"p must lie in \(0, 1\], got 0": lambda: Bernoulli(0),
    r"p must lie in \(0, 1\], got 1.5": lambda: rp.ProxSkip(1.5),
    r"size must be a Python integer": lambda: Minibatch(0.5),
    r"size is 4, but h has 3 blocks": lambda: rp.RandProxMinibatch(4).bind(fused_lasso()),
    r"not a sum along the leading axis": lambda: rp.RandProxMinibatch(1).bind(
        rp.Problem(LASSO, h=fn.L2Norm())
    ),
    r"gamma is 3, but .* below 2\b": lambda: rp.PDDY(gamma=3).bind(
        rp.Problem(fn.SquaredNorm(center=B))
    ),
    r"tau is 1, .* largest allowed is 0.25.*check_steps": lambda: rp.ProxSkip(
        0.25, gamma=1, tau=1
    ).bind(rp.Problem(fn.SquaredNorm(center=B), h=fn.L1Norm())),
    r"smoothness of f is unknown": lambda: rp.PDDY().bind(rp.Problem(jnp.sum, like=3)),
    r"needs a key": lambda: rp.solve(fused_lasso(), SKIPPING),
    r"key must be one": lambda: rp.solve(fused_lasso(), SKIPPING, key=0),
    r"solver must be a method": lambda: rp.solve(fused_lasso(), rp.PDDY),
    r"x0 has shape \(2,\), but x has \(4,\)": lambda: rp.solve(fused_lasso(), rp.PDDY(), x0=[1, 2]),
    r"rtol must be finite and at least 0": lambda: rp.solve(fused_lasso(), rtol=-1),
    r"max_steps must be": lambda: rp.solve(fused_lasso(), max_steps=-1),
    r"state is from another": lambda: rp.solve(
        fused_lasso(), rp.PDDY(), state=rp.PDDY().bind(rp.Problem(LASSO)).init()
    ),
}


@pytest.mark.parametrize("message", BAD_INPUT)
def test_bad_input_names_its_cause(message):
    with pytest.raises((ValueError, TypeError), match=message):
        BAD_INPUT[message]()


def test_a_probability_of_zero_does_not_hold_up_its_batch():
    def solve(p):
        return rp.solve(fused_lasso(), rp.RandProxSkip(p), key=KEY, throw=False).result

    results = jax.vmap(solve)(jnp.array([0.3, 0.0, -0.0]))
    assert list(results) == [rp.Result.converged, *[rp.Result.invalid_input] * 2]
