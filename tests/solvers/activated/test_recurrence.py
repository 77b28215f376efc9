"""The frameworks against a transcription, their theorem, and the misprints of the paper."""

import dataclasses
import types

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import randprox_jax as rp
from randprox_jax import functions as fn, operators as op
from randprox_jax.solvers._activated import ActivatedDouglasRachford
from tests.solvers.activated import reference
from tests.solvers.contract import expected_step

GAMMA, RELAXATION, WEIGHT = 0.7, 1.6, 0.3
_random = np.random.default_rng(0)
X, EYE = _random.normal(size=4), np.eye(4)
A, TALL, WIDE = (_random.normal(size=(rows, 4)) for rows in (4, 5, 2))
TALL[3] = 0
GROUPS, CENTERS = np.array([[0, 1], [1, 2], [2, 3]]), _random.normal(size=(3, 4))


@dataclasses.dataclass
class Case:
    """h(Kx), as the library and the transcription see it, with a subgradient at X."""

    h: object
    K: object
    proxes: list
    operators: list
    u: object
    has_g: bool = False

    def build(self):
        """The problem that X solves, and all its proxes and operators."""
        v = np.vstack(self.operators).T @ np.hstack([np.ravel(a) for a in jax.tree.leaves(self.u)])
        b = A @ X + np.linalg.solve(A.T, v + self.has_g * WEIGHT * np.sign(X))
        g = fn.L1Norm(WEIGHT) if self.has_g else None
        own = [reference.shrink(GAMMA * WEIGHT)] * self.has_g + [reference.fit(A, b, GAMMA)]
        problem = rp.Problem(fn.LeastSquares(A, b), g, self.h, self.K)
        return problem, own + self.proxes, [EYE] * len(own) + self.operators


def _rows(K, has_g=False):
    proxes = [reference.shrink(GAMMA * WEIGHT)] * len(K)
    return Case(fn.L1Norm(WEIGHT), K, proxes, list(K[:, None]), WEIGHT * np.sign(K @ X), has_g)


def _unit(v):
    return WEIGHT * v / np.linalg.norm(v, axis=-1, keepdims=True)


_shrink, _shrink_group = reference.shrink(GAMMA * WEIGHT), reference.shrink_group(GAMMA * WEIGHT)
OVERLAPPING = Case(
    fn.L21Norm(WEIGHT, axis=1),
    op.SelectGroups(GROUPS, 4),
    [_shrink_group] * 3,
    list(EYE[GROUPS]),
    _unit(X[GROUPS]),
)
TERMS = Case(
    (fn.L2Norm(WEIGHT), fn.L1Norm(WEIGHT)),
    (WIDE, TALL),
    [_shrink_group, _shrink],
    [WIDE, TALL],
    (_unit(WIDE @ X), WEIGHT * np.sign(TALL @ X)),
)
COPIES = Case(
    fn.Stacked(lambda c: fn.Translated(fn.L2Norm(WEIGHT), c), CENTERS),
    op.Replicate(3),
    [lambda v, c=c: c + _shrink_group(v - c) for c in CENTERS],
    [EYE] * 3,
    _unit(X - CENTERS),
)
# framework, coupling, size, case
CASES = {
    "1, rows": (1, "anchor", 1, _rows(TALL)),
    "1, terms, several": (1, "anchor", 2, TERMS),
    "2, rows, several": (2, "anchor", 3, _rows(TALL)),
    "2, identities": (2, "anchor", 1, COPIES),
    "2, mean": (2, "mean", 2, COPIES),
    "3, Woodbury, f and g apart": (3, "anchor", 3, _rows(WIDE, has_g=True)),
    "3, diagonal": (3, "anchor", 1, OVERLAPPING),
}


@pytest.fixture(scope="module", params=CASES)
def bound(request):
    framework, coupling, size, case = CASES[request.param]
    problem, proxes, operators = case.build()
    solver = ActivatedDouglasRachford(
        framework, size=size, gamma=GAMMA, relaxation=RELAXATION, coupling=coupling
    )
    return solver.bind(problem), case, (framework, coupling, proxes, operators)


def test_it_matches_the_transcription_draw_for_draw(bound):
    stepper, _, description = bound
    count, size = stepper.layout.count, stepper.layout.size
    draws = np.random.default_rng(1).random((60, count)).argsort()[:, :size].astype(np.int32)

    def step(state, blocks):
        return stepper.apply(state, stepper.layout.activation(blocks)), None

    state = jax.jit(lambda draws: jax.lax.scan(step, stepper.init(), draws)[0])(draws)
    x, z = reference.run(*description, draws, RELAXATION)
    np.testing.assert_allclose(state.x, x, atol=1e-11)
    np.testing.assert_allclose(np.hstack([np.ravel(a) for a in state.z]), z, atol=1e-11)


def test_a_solution_is_fixed_and_the_theorem_holds(bound):
    stepper, case, _ = bound

    @jax.jit
    def measure(offsets):
        guarantee = stepper.guarantee(types.SimpleNamespace(x=X, u=case.u))
        fixed = stepper.init(X, case.u)
        flat, unflatten = ravel_pytree(guarantee.coordinates(fixed))

        def at(offset):
            state = guarantee.state(unflatten(flat + offset[: len(flat)]))
            following = expected_step(stepper, guarantee, state)
            return guarantee.lyapunov(state), following, guarantee.descent(state, state)

        return fixed, guarantee.theorem, jax.lax.map(at, offsets)

    offsets = np.random.default_rng(2).normal(size=(20, 40)) * np.linspace(0, 2, 20)[:, None]
    fixed, theorem, (before, after, descent) = measure(offsets)
    chex.assert_trees_all_close((fixed.x, fixed.u), (X, case.u), atol=1e-11)
    assert theorem == 1
    assert after[0] < 1e-22
    assert (descent[1:] > 1e-4).all()
    assert (after[1:] <= before[1:] * (1 + 1e-12)).all()


def _pair(g, h, **options):
    problem = rp.Problem(g=g, h=(h,), like=options.pop("like", 1))
    return ActivatedDouglasRachford(2, gamma=1.0, **options).bind(problem)


def test_each_prox_of_framework_2_reads_its_own_block():
    """The paper's index slip would move z_1 away from this fixed point."""
    stepper = _pair(fn.SquaredNorm(center=1.0), fn.SquaredNorm(), size=None)
    one = np.ones(1)
    variables = (one, 0 * one), (None, -one / 2)
    state = jax.jit(lambda: stepper.apply(stepper.state_of(variables), ()))()
    chex.assert_trees_all_close((state.z, state.w, state.x), (*variables, one / 2), atol=1e-15)


def test_the_projection_for_the_mean_has_the_right_indices():
    stepper = _pair(fn.Zero(), fn.Zero(), coupling="mean", size=None)
    one = np.ones(1)
    residuals = jax.jit(
        lambda: stepper.residuals(stepper.state_of(((one, 0 * one), (0 * one,) * 2)))
    )
    # With prox = identity, they are q - z and -y, for q = (3/4, 1/4) and y = (1/4, -1/4).
    np.testing.assert_allclose(np.ravel(residuals()), [-1 / 4, 1 / 4, -1 / 4, 1 / 4])


def test_without_a_shared_multiplier_there_is_no_fixed_point():
    """A line tangent to a disc: x creeps to the solution 0 while z grows without bound."""
    disc = fn.Translated(fn.L2Ball(1.0), [0.0, 1.0]) + fn.Linear([1.0, 0.0])
    stepper = _pair(disc, fn.Box([-np.inf, 0], [np.inf, 0]), relaxation=1.0, like=2)

    @jax.jit
    def run(steps):
        def step(t, state):
            return stepper.step(state, jax.random.fold_in(jax.random.key(0), t))

        state = jax.lax.fori_loop(0, steps, step, stepper.init())
        return jnp.linalg.norm(ravel_pytree((state.z, state.w))[0]), jnp.linalg.norm(state.x)

    sizes, errors = np.transpose([run(steps) for steps in (100, 1000, 10_000)])
    np.testing.assert_allclose(sizes, [4, 9, 20], rtol=0.25)
    assert errors[-1] == pytest.approx(0.08, rel=0.25)
