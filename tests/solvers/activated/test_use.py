"""What a user of randomly activated splitting sees: answers, costs and errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import randprox_jax as rp
from randprox_jax import functions as fn, operators as op
from randprox_jax._core.xla.programs import equations
from randprox_jax.solvers._activated import ActivatedDouglasRachford
from tests.problems import LABELS, PROBLEMS, A, B
from tests.solvers.contract import assert_advance_is_apply
from tests.solvers.group_lasso import assert_solves_group_lasso


@pytest.mark.slow
def test_the_overlapping_group_lasso_agrees_with_cvxpy():
    assert_solves_group_lasso(ActivatedDouglasRachford())


@pytest.mark.exhaustive
@pytest.mark.parametrize("framework", [1, 2])
def test_so_do_the_other_frameworks(framework):
    assert_solves_group_lasso(ActivatedDouglasRachford(framework, size=2))


def test_gaps_among_sampled_rows_leave_the_tuned_path_as_it_is():
    problem = PROBLEMS["sparse SVM"].build(B)
    assert_advance_is_apply(ActivatedDouglasRachford(2, size=3).bind(problem))


def test_framework_1_skips_its_solve_in_a_batch():
    calls = []

    class Counted(op.Operator):
        def __call__(self, x):
            return 2 * x

        def adjoint(self, u):
            jax.debug.callback(lambda _: calls.append(1), u)
            return 2 * u

        def domain(self, output=None):
            return output

        def exact_spectrum(self):
            return op.Diagonal(2.0).exact_spectrum()

        isometry_bound = property(lambda self: 4.0)

    problem = rp.Problem(g=fn.SquaredNorm(center=np.ones(38)), h=fn.L1Norm(), K=Counted())
    stepper, seeds, steps = ActivatedDouglasRachford(1).bind(problem), 4, 2000
    start, keys = stepper.init(), jax.random.split(jax.random.key(0), seeds)
    jax.block_until_ready(jax.vmap(lambda key: stepper.advance(start, key, steps))(keys))
    jax.effects_barrier()
    # One of 40 blocks is the solve. A member also waits for the one that draws it most often.
    assert 0.7 * steps / 40 < len(calls) / seeds < 2.5 * steps / 40


def test_the_program_does_not_grow_with_the_number_of_like_terms():
    def length(m):
        def step(centers, key):
            h = fn.Stacked(lambda c: fn.SquaredNorm(center=c), centers)
            stepper = ActivatedDouglasRachford(2).bind(rp.Problem(h=h, K=op.Replicate(m)))
            return stepper.step(stepper.init(), key)

        return len(list(equations(jax.make_jaxpr(step)(np.ones((m, 3)), jax.random.key(0)).jaxpr)))

    assert length(5) == length(5000)


def test_float32_stays_float32_and_framework_1_holds_two_vectors_a_term():
    def step(matrix, key):
        problem = rp.Problem(fn.SquaredNorm(), None, (fn.L1Norm(),) * 3, (matrix,) * 3)
        stepper = ActivatedDouglasRachford(1, gamma=0.5).bind(problem)
        return stepper.step(stepper.init(), key)

    state = jax.eval_shape(step, A.astype(np.float32), jax.random.key(0))
    assert {leaf.dtype for leaf in jax.tree.leaves(state)} == {jnp.dtype("float32")}
    assert len(state.z + state.w) == 2 * 3 + 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"framework": 4}, "framework must be 1, 2 or 3, got 4"),
        ({"gamma": 0.0}, "gamma must be finite and above 0"),
        ({"gamma": np.inf}, "gamma must be finite and above 0"),
        ({"relaxation": 2}, r"relaxation must lie in \(0, 2\), got 2"),
        ({"relaxation": lambda t: 1 + t / 100}, r"\(0, 2\), got 2 at step 100"),
        ({"relaxation": lambda t: jnp.ones(2)}, "relaxation at step 0 must be a scalar"),
        ({"probabilities": 0.5}, "must be a vector"),
        ({"probabilities": [0.5, 0.5]}, "2 entries, but framework 3 has 13 blocks"),
        ({"probabilities": [0.5, 0.5], "size": 2}, "a sum of size = 2, got 1"),
        ({"probabilities": [1.5, 0.5], "size": 2}, r"must lie in \(0, 1\], got 1.5"),
        ({"probabilities": (0, 1)}, r"must lie in \(0, 1\], got 0"),
        ({"probabilities": [1, 1], "size": None}, "need a size"),
        ({"size": 0}, "size must be a Python integer"),
        ({"size": 14}, "size is 14, but framework 3 has 13 blocks"),
        ({"coupling": "mean"}, "belongs to framework 2"),
        ({"framework": 2, "coupling": "ring"}, 'must be "anchor" or "mean"'),
        ({"framework": 2, "coupling": "mean"}, "needs every K_k to be the identity"),
    ],
)
def test_bad_options_are_refused(options, message):
    problem = rp.Problem(f=fn.SquaredNorm(), h=fn.Hinge(LABELS), K=A)
    with pytest.raises(ValueError, match=message):
        ActivatedDouglasRachford(**options).bind(problem)


def test_a_smooth_term_without_a_prox_is_refused():
    problem = rp.Problem(f=fn.Composed(fn.Logistic(LABELS), A), h=fn.L1Norm())
    with pytest.raises(ValueError, match="f must have a prox, and this Composed has none"):
        ActivatedDouglasRachford().bind(problem)
