"""The steps of CoordinatePrimalDual, against their formulas."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.flatten_util import ravel_pytree

import randprox_jax as rp
from randprox_jax import functions as fn, operators as op
from randprox_jax._core.xla.kernels import NEEDS_MARK

from . import cases
from .cases import DENSE, HOLES, LABELS, RAGGED, X0, N
from .reference import compiled, flat, visit

DRAWS = np.random.default_rng(1).integers(N, size=60)


def run(solver, problem):
    """gamma, tau, and the x and u after each draw, with `bind` inside `jit`."""

    @compiled
    def trajectory(problem):
        stepper = solver.bind(problem)
        states = visit(stepper, stepper.init(ravel_pytree(problem.start()[0])[1](X0)), DRAWS)
        return stepper.gamma, stepper.tau, jax.tree.leaves((states.x, states.u))

    gamma, tau, leaves = trajectory(problem)
    return flat(gamma), flat(tau), np.hstack([np.reshape(a, (len(DRAWS), -1)) for a in leaves])


def assert_follows(iterates, expected):
    np.testing.assert_allclose(iterates, [np.concatenate(pair) for pair in expected], atol=1e-11)


@pytest.mark.parametrize(
    "case",
    [
        cases.many_terms,
        cases.hyperplane,
        cases.long_columns,
        cases.groups,
        cases.nothing_local,
        cases.pytree,
    ],
)
def test_algorithm_2_matches_numpy(case):
    problem, plain = case()
    gamma, tau, iterates = run(rp.CoordinatePrimalDual(), problem)
    assert_follows(iterates, plain.algorithm_2(gamma, tau, X0, 0 * tau, DRAWS))
    longest = 0.95 / plain.bound(tau, 1)
    for group in {cases.groups: cases.GROUPS, cases.pytree: [[2, 4], [3, 5]]}.get(case, ()):
        longest[group] = longest[group].min()
    np.testing.assert_allclose(gamma, longest)
    # The R_i of the default tau add up to the curvatures, where a flat coordinate has their mean.
    curvatures = np.where(plain.beta > 0, plain.beta, plain.beta[plain.beta > 0].mean())
    coupled = plain.K.any(0)
    assert (plain.bound(tau, 1) - plain.beta).sum() == pytest.approx(curvatures[coupled].sum())


@pytest.mark.parametrize("case", [cases.many_terms, cases.hyperplane])
def test_algorithm_1_is_algorithm_2_with_whole_rows(case):
    problem, plain = case()
    gamma, tau, iterates = run(rp.CoordinatePrimalDual(1), problem)
    assert_follows(iterates, plain.algorithm_1(gamma, tau, X0, 0 * tau, DRAWS))
    assert_follows(iterates, plain.algorithm_2(gamma, tau, X0, 0 * tau, DRAWS, whole_rows=True))
    np.testing.assert_allclose(gamma, 0.95 / plain.bound(tau, 1 / plain.m))


def test_algorithm_3_matches_numpy():
    problem, plain, pattern = cases.overlapping_groups()
    gamma, tau, iterates = run(rp.CoordinatePrimalDual(3, updates=pattern), problem)
    assert_follows(iterates, plain.algorithm_1(gamma, tau, X0, 0 * tau, DRAWS, pattern != 0))
    np.testing.assert_allclose(gamma, 0.95 / plain.bound(tau, 1 / (pattern != 0).sum(1)))


@pytest.mark.parametrize(
    "g",
    [
        fn.L1Norm(0.1),
        pytest.param(fn.Hyperplane(1, 2), marks=pytest.mark.slow),
        pytest.param(fn.GroupNorm(cases.GROUPS), marks=pytest.mark.slow),
    ],
)
def test_gradient_through_steps_matches_differences(g):
    keys = jax.random.split(jax.random.key(0), 30)

    def loss(t):
        f = fn.LeastSquares(t * op.as_operator(scipy.sparse.csr_array(RAGGED)), t * cases.B)
        problem = rp.Problem(f, g, fn.Huber(t / 4), t * HOLES)
        stepper = rp.CoordinatePrimalDual().bind(problem)
        state, _ = jax.lax.scan(lambda s, key: (stepper.step(s, key), None), stepper.init(X0), keys)
        return jnp.sum(state.x**2) + jnp.sum(state.u)

    value = compiled(loss)
    slope = (value(1 + 1e-6) - value(1 - 1e-6)) / 2e-6
    assert float(compiled(jax.grad(loss))(1.0)) == pytest.approx(float(slope), rel=1e-6)


def test_a_batch_steps_as_its_members_do():
    f = fn.LeastSquares(scipy.sparse.csr_array(RAGGED), cases.B)
    stepper = rp.CoordinatePrimalDual().bind(rp.Problem(f, None, fn.L2Norm(0.3), op.Difference(N)))
    start, keys, counts = (
        stepper.init(X0),
        jax.random.split(jax.random.key(0), 3),
        np.array([40, 0, 9]),
    )

    def by_steps(key):
        draws = jax.vmap(lambda t: stepper.draw(jax.random.fold_in(key, t)))(jnp.arange(40))
        return visit(stepper, start, draws)

    stepped = compiled(jax.vmap(by_steps))(keys)
    advanced = compiled(jax.vmap(lambda key, count: stepper.advance(start, key, count)))(
        keys, counts
    )
    for member, count in enumerate(counts):
        expected = jax.tree.map(lambda a: np.asarray(a)[member, count - 1], stepped)  # noqa: B023
        found = jax.tree.map(lambda a: np.asarray(a)[member], advanced)  # noqa: B023
        chex.assert_trees_all_close(found, expected if count else start, atol=1e-12)


def test_refresh_undoes_the_drift_of_float32():
    A, K, b = (a.astype(np.float32) for a in (DENSE, HOLES, LABELS))
    problem = rp.Problem(fn.LeastSquares(A, b), fn.SquaredNorm(), fn.L2Norm(), K)
    stepper = rp.CoordinatePrimalDual().bind(problem)
    # From far away, the running sums keep rounding errors of the size of the start.
    drifted = stepper.advance(stepper.init(1e5 * X0), jax.random.key(0), 20_000)
    fresh = compiled(stepper.refresh)(drifted)
    assert {leaf.dtype for leaf in jax.tree.leaves(fresh)} == {np.dtype("float32")}
    assert np.abs(drifted.caches[0] - A @ drifted.x).max() > 1e-3
    np.testing.assert_allclose(fresh.caches[0], A @ fresh.x, atol=1e-6)
    (duals,) = fresh.duals
    np.testing.assert_allclose(duals.image, K @ fresh.x, atol=1e-6)
    np.testing.assert_allclose(
        duals.u, np.mean(np.asarray(duals.copies), 0, where=K.T != 0), atol=1e-6
    )
    np.testing.assert_allclose(
        duals.squares, np.sum((duals.u + stepper.tau * duals.image) ** 2), 1e-5
    )


def large_operations_in_loops(text, size):
    """The copies and fusions of that many entries in the loops of a program, bar in-place ones."""
    computations = dict(re.findall(r"^%?([\w.\-]+) \([^\n]*\{\n(.*?)^\}", text, re.S | re.M))
    pending, found = re.findall(r"body=%?([\w.\-]+)", text), set()
    assert pending
    while pending:
        body = computations[pending.pop()]
        pending += re.findall(r" call\(.*to_apply=%?([\w.\-]+)", body)
        for name, shape, kind in re.findall(r"(\S+) = \w+\[([\d,]+)\]\S* (copy|fusion)\(", body):
            is_in_place = kind == "fusion" and re.search("update.slice|scatter", name)
            if np.prod([int(n) for n in shape.split(",")]) >= size and not is_in_place:
                found.add(name)
    return found


@pytest.mark.slow
@pytest.mark.parametrize(
    ("g", "h"),
    [
        (fn.L1Norm(), fn.L2Norm()),
        (fn.Hyperplane(1), fn.L1Norm()),
        (fn.GroupNorm([[0, 1], [2, 3]]), fn.L1Norm()),
    ],
)
def test_a_step_touches_no_whole_vector(g, h):
    n = 10_000
    # One column of A is full, and the others hold one entry.
    A = scipy.sparse.eye_array(n, format="lil")
    A[:, 0] = 1
    f = fn.LeastSquares(A, 1) + fn.Linear(np.ones(n))
    problem = rp.Problem(f, g, (h, fn.Point(0)), (op.Difference(n), np.ones((1, n))))
    stepper = jax.eval_shape(lambda problem: rp.CoordinatePrimalDual().bind(problem), problem)
    state = jax.eval_shape(lambda stepper: stepper.init(), stepper)
    assert max(leaf.size for leaf in jax.tree.leaves((stepper, state))) <= 3 * n

    def loop(stepper, state, draws):
        return jax.lax.scan(lambda state, i: (stepper.apply(state, i), None), state, draws)[0]

    for program, shape in ((loop, (9,)), (jax.vmap(loop, (None, None, 0)), (2, 9))):
        lowered = compiled(program).lower(stepper, state, np.zeros(shape, np.int32))
        assert not large_operations_in_loops(lowered.compile().as_text(), n - 1)
    if NEEDS_MARK and jax.device_count() == 1:
        advance = jax.jit(lambda stepper, state: stepper.advance(state, jax.random.key(0), 9))
        assert "xla_cpu_small_call" in advance.lower(stepper, state).as_text()
