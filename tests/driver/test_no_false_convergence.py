"""Whatever the data, scaling, start and solver, `converged` means small residuals in NumPy."""

import jax
import numpy as np
import pytest

import randprox_jax as rp
from randprox_jax import functions as fn
from randprox_jax.randomizers import Bernoulli, Importance

ROWS, COLUMNS, CONSTRAINTS, RUNS = 7, 5, 4, 60
slow = pytest.mark.slow
SOLVERS = [
    pytest.param(rp.Auto(), 0.9, id="Auto"),
    pytest.param(rp.Auto(factorize=False), 0.6, id="diagonal", marks=slow),
    pytest.param(rp.PDDY(), 0.1, id="PDDY", marks=slow),
    pytest.param(rp.RandProx(Bernoulli(0.1)), 0.1, id="skipping", marks=slow),
    pytest.param(rp.RandProx(Importance()), 0.1, id="sampling", marks=slow),
]


def draw(seed):
    """|Ax - b|^2 / 2 + c.x + weight |x|_1 with lower <= Kx <= upper; a third have A = 0."""
    random = np.random.default_rng(seed)
    spread = random.choice([0, 1, 3])
    columns, rows = (10 ** random.uniform(-spread, spread, n) for n in (COLUMNS, CONSTRAINTS))
    scale, size = 10 ** random.uniform(-6, 6, 2)
    A = random.normal(size=(ROWS, COLUMNS)) * columns * (random.random() < 2 / 3) * scale**0.5
    b = random.normal(size=ROWS) * scale**0.5 * size
    K = random.normal(size=(CONSTRAINTS, COLUMNS)) * columns * rows[:, None]
    center = K @ (random.normal(size=COLUMNS) / columns) * size
    below, above = random.choice([0, 1, np.inf], (2, CONSTRAINTS)) * rows * size
    weight = scale * size * columns * random.uniform(0.1, 2, COLUMNS)
    c = weight * random.uniform(-1, 1, COLUMNS)
    x0 = random.normal(size=COLUMNS) / columns * size * random.choice([0, 1, 1e3])
    return A, b, c, weight, K, center - below, center + above, x0, 10 ** random.uniform(-8, -3)


def residuals(A, b, c, weight, K, lower, upper, x, u):
    """The least residuals at (x, u), each with a bound on the size of its terms."""
    image, gradient = K @ x, A.T @ (A @ x - b) + c
    z = np.where(u > 0, upper, np.where(u < 0, lower, np.clip(image, lower, upper)))
    force = gradient + K.T @ u
    s = np.where(x == 0, np.clip(-force, -weight, weight), weight * np.sign(x))
    dual_terms = np.max(np.abs([gradient, c - A.T @ b, s, abs(K.T) @ abs(u)]), axis=0)
    return (image - z, np.maximum(abs(K) @ abs(x), abs(z))), (force + s, dual_terms)


@pytest.mark.parametrize(("solver", "least_share"), SOLVERS)
def test_converged_means_small_residuals(solver, least_share):
    converged = 0
    for seed in range(RUNS):
        *data, x0, rtol = draw(seed)
        A, b, c, weight, K, lower, upper = data
        f = fn.LeastSquares(A, b) + fn.Linear(c)
        problem = rp.Problem(f, fn.L1Norm(weight), fn.Box(lower, upper), K)
        options = {"x0": x0, "rtol": rtol, "max_steps": 10_000, "throw": False}
        solution = rp.solve(problem, solver, key=jax.random.key(seed), **options)
        # Each is feasible by construction, and bounded since |c| <= weight.
        assert int(solution.result) in (rp.Result.converged, rp.Result.max_steps), seed
        if solution.success:
            converged += 1
            for value, terms in residuals(*data, np.array(solution.x), np.array(solution.u)):
                assert np.linalg.norm(value) <= rtol * np.linalg.norm(terms), seed
    assert converged >= least_share * RUNS
