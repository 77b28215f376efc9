"""Equal statements of a problem get the same rule of Auto, and the same answer."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import randprox_jax as rp
from docs import generate_rules
from randprox_jax import functions as fn, operators as op
from randprox_jax.auto._rules import RULES

KEY = jax.random.key(0)
random = np.random.default_rng(0)


def sparse(rows, columns, density):
    return scipy.sparse.random_array((rows, columns), density=density, rng=0).tocsr()


def labels(count):
    return np.sign(random.normal(size=count))


def statements(f, g, h, K):
    """f(x) + g(x) + h(Kx) in equal ways. A multiple of all of it has the same x."""
    K = op.as_operator(K)

    def times(factor, *terms):
        return [term and factor * term for term in terms]

    yield rp.Problem(f, g, h, K)
    yield rp.Problem(*times(1.5, *times(2, f, g, h)), K)
    yield rp.Problem(f, g, (h,), (K.with_norm(1.1 * K.norm()),))
    yield rp.Problem(*times(0.25, f, g, h), 0.5 * (2 * K))
    if h.is_smooth:
        yield rp.Problem(fn.Composed(h, K) if f is None else f + fn.Composed(h, K), g)
    elif g is None and f is not None and f.has_prox:
        yield rp.Problem(g=f, h=h, K=K)


def heavy_terms():
    matrices, f = random.normal(size=(16, 16, 2050)) / 50, fn.SquaredNorm(center=np.ones(2050))
    for factor, scale in ((1, 1), (3, 1), (1, 2), (0.5, 4)):
        h = (factor * fn.L2Norm(1 / scale),) * 16
        yield rp.Problem(factor * f, h=h, K=[scale * op.as_operator(own) for own in matrices])


def squared_error(x, row):
    return (row[:-1] @ x - row[-1]) ** 2 / 2


def finite_sum():
    rows = random.normal(size=(2048, 3))
    rows = np.c_[np.tile(rows[:, :2], 550) + random.normal(size=(2048, 1100)), rows[:, 2]]
    f, ridge = fn.FiniteSum(squared_error, rows, np.sum(rows**2, axis=1)), fn.SquaredNorm(1e5)
    yield rp.Problem(f, ridge, like=(1100,))
    yield rp.Problem(f + ridge, like=(1100,))
    yield rp.Problem(1.5 * (2 * f), 3 * ridge, like=(1100,))
    yield rp.Problem(f, h=(ridge,), like=(1100,))


def expensive_prox():
    f = fn.SquaredNorm(random.uniform(0.1, 1, (20, 20)), random.normal(size=(20, 20)))
    h = fn.NuclearNorm(0.3)
    yield rp.Problem(f, h=h)
    yield rp.Problem(f, g=h)
    yield rp.Problem(1.5 * (2 * f), h=3 * h)
    yield rp.Problem(f, h=(h,))


def tomography():
    K, G, norm = op.Radon((48, 48), 40), op.Gradient((48, 48)), fn.L21Norm(0.5, 0)
    b, g = np.asarray(K(np.pad(np.ones((20, 20)), 14))) + random.normal(size=(40, 68)), fn.Box(0, 2)
    yield rp.Problem(fn.LeastSquares(K, b), g, norm, G)
    yield rp.Problem(3 * fn.LeastSquares(0.5 * (2 * K), b), g, 3 * norm, G)
    yield rp.Problem(g=g, h=(norm, fn.SquaredNorm(center=b)), K=(G, K.with_norm(50.0)))
    yield rp.Problem(fn.LeastSquares(K, b), h=(g, norm), K=(op.Identity(), G))


def like_terms():
    balls = fn.Stacked(
        lambda center: fn.Translated(fn.L2Norm(), center), random.normal(size=(128, 3))
    )
    return statements(fn.SquaredNorm(), None, balls, op.Replicate(128))


def squares(rows, columns, weight, matrix=None):
    A = random.normal(size=(rows, columns)) if matrix is None else matrix
    return statements(None, fn.L1Norm(weight), fn.SquaredNorm(center=random.normal(size=rows)), A)


def ridged(h, K, center=0.0):
    return statements(fn.SquaredNorm(1.0, center), None, h, K)


def absolute_error(center):
    return fn.Translated(fn.L1Norm(), center)


def wide_fit(loss, columns):
    h, f = loss(center=random.normal(size=20)), fn.SquaredNorm(random.uniform(1, 2, columns))
    return statements(f, None, h, random.normal(size=(20, columns)))


# In the order of the rules, each with whether it has a key.
CASES = {
    "wide lasso": (False, lambda: squares(20, 2100, 3.0)),
    "wide classifier": (True, lambda: ridged(fn.SquaredHinge(labels(60)), sparse(60, 2100, 0.01))),
    "many columns": (True, lambda: wide_fit(fn.SquaredNorm, 2100)),
    "many rows": (
        True,
        lambda: ridged(fn.Box(upper=1.0), random.normal(size=(2048, 3)), np.ones(3)),
    ),
    "like terms": (True, like_terms),
    "heavy terms": (True, heavy_terms),
    "finite sum": (True, finite_sum),
    "expensive prox": (True, expensive_prox),
    "tomography": (True, tomography),
    "tall classifier": (
        False,
        lambda: ridged(fn.SquaredHinge(labels(2048)), random.normal(size=(2048, 4))),
    ),
    "small lasso": (False, lambda: squares(30, 8, 2.0)),
    "wide robust fit": (False, lambda: wide_fit(absolute_error, 700)),
    "groups": (False, lambda: ridged(fn.L2Norm(0.1), random.normal(size=(5, 4)), np.ones(4))),
    "denoising": (
        False,
        lambda: ridged(fn.Huber(0.1), op.Difference(200), random.normal(size=200)),
    ),
    "large ridge": (False, lambda: wide_fit(fn.SquaredNorm, 2100)),
}


@pytest.mark.parametrize(("name", "rule"), [*zip(CASES, RULES, strict=True)], ids=CASES)
def test_equal_statements_get_the_same_rule(name, rule):
    has_key, make = CASES[name]
    bound = [eqx.filter_eval_shape(rp.Auto(random=has_key).bind, problem) for problem in make()]
    assert len(bound) >= 4
    assert {(own.method_name, own.reason) for own in bound} == {(bound[0].method_name, rule.reason)}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(
            name,
            marks=pytest.mark.slow if name == "small lasso" else pytest.mark.exhaustive,
        )
        for name in CASES
    ],
)
def test_equal_statements_get_the_same_answer(name):
    has_key, make = CASES[name]
    problems = list(make())
    # A residual leaves x off by the condition number times as much, which is 2000 for that ridge.
    options = {"key": KEY if has_key else None, "rtol": 1e-9 if name == "large ridge" else None}
    solutions = [rp.solve(problem, **options) for problem in problems]
    for problem, solution in zip(problems, solutions, strict=True):
        assert solution.method == solutions[0].method
        np.testing.assert_allclose(solution.x, solutions[0].x, atol=1e-4 * abs(solution.x).max())
        assert jax.tree.structure(solution.state.u) == jax.tree.structure(problem.dual_like)


def test_the_manual_has_todays_table():
    assert generate_rules.page() == generate_rules.PAGE.read_text()


class Absolute(fn.Function):
    """A user's 1-norm, which says what it is."""

    def __call__(self, x):
        return jnp.sum(abs(x))

    def prox(self, v, step=1.0):
        return v - jnp.clip(v, -step, step)

    @property
    def is_separable(self):
        return True

    def as_pieces(self, like):
        return ((-1.0, 1.0, 0.0, 0.0),)


class Misfit(fn.Function):
    """A user's least squares, likewise."""

    A: jax.Array
    b: jax.Array

    def __call__(self, x):
        return jnp.sum((self.A @ x - self.b) ** 2) / 2

    @property
    def is_smooth(self):
        return True

    def as_summands(self, like):
        return ((fn.SquaredNorm(center=self.b), op.as_operator(self.A)),)


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "has_key"), [((30, 8), False), ((20, 2100), True)])
def test_a_users_function_that_declares_its_facts_gets_the_rule_of_the_built_in(shape, has_key):
    A, b = jnp.asarray(random.normal(size=shape)), jnp.asarray(random.normal(size=shape[0]))
    problems = rp.models.lasso(A, b, 1.0), rp.Problem(Misfit(A, b), Absolute(), like=shape[1:])
    built_in, own = (eqx.filter_eval_shape(rp.Auto(random=has_key).bind, p) for p in problems)
    assert (own.method_name, own.reason) == (built_in.method_name, built_in.reason)
    if not has_key:
        np.testing.assert_allclose(*(rp.solve(problem).x for problem in problems), atol=1e-7)
