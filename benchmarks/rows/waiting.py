"""What a new user waits for, beside the first release: many terms, a training step, the import."""

import subprocess
import sys
from pathlib import Path

import numpy as np

from ..harness import Figure
from ._fresh import fresh, medians

TITLE = "a fresh process that solves 24 unlike terms, trains a Flax model, or imports the package"

# The largest error that x or a gradient may have, as a share of its norm.
ACCURACY = 1e-4
IMPORT = """
import sys, time
sys.path.insert(0, sys.argv[1])
start = time.perf_counter()
import jax
middle = time.perf_counter()
import randprox_jax
print((time.perf_counter() - middle) / (middle - start))
"""


def _terms_data(tiny):
    """Least squares, and the matrix of each term. No two have the same height."""
    random = np.random.default_rng(0)
    A, b = random.normal(size=(100, 20)), random.normal(size=100)
    return A, b, [random.normal(size=(3 + i, 20)) for i in range(1 if tiny else 24)]


def _terms(tiny):
    """Four kinds of function in turn."""
    import randprox_jax as rp

    fn, (A, b, K) = rp.functions, _terms_data(tiny)

    def call():
        kinds = fn.L1Norm(0.1), fn.L2Norm(0.1), fn.Box(-1, 1), fn.Huber(1.0)
        h = tuple(kinds[i % 4] for i in range(len(K)))
        return rp.solve(rp.Problem(fn.LeastSquares(A, b), h=h, K=tuple(K))).x

    return call


def _exact_terms(tiny):
    import cvxpy as cp

    x, (A, b, K) = cp.Variable(20), _terms_data(tiny)
    objective = cp.sum_squares(A @ x - b) / 2 + sum(cp.sum(cp.huber(L @ x)) / 2 for L in K[3::4])
    objective += sum(cp.norm1(L @ x) for L in K[::4]) / 10
    objective += sum(cp.norm2(L @ x) for L in K[1::4]) / 10
    problem = cp.Problem(cp.Minimize(objective), [cp.abs(L @ x) <= 1 for L in K[2::4]])
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    return x.value


def _flax_data():
    """Inputs, targets, and the first weights of the layer before the projection on Gx <= 1."""
    random = np.random.default_rng(0)
    return [random.normal(size=shape) for shape in ((16, 8), (16, 10), (8, 10), (6, 10))]


def _flax(tiny):
    """One compiled step of SGD, which answers with the gradient that it took."""
    import jax
    import optax
    from flax import linen

    import randprox_jax as rp

    fn, (inputs, targets, weights, G) = rp.functions, _flax_data()

    def project(z):
        return rp.solve(rp.Problem(fn.SquaredNorm(center=z), h=fn.Box(upper=1.0), K=G)).x

    class Model(linen.Module):
        @linen.compact
        def __call__(self, inputs):
            return jax.vmap(project)(linen.Dense(10, use_bias=False, name="first")(inputs))

    @jax.jit
    def step(parameters):
        def loss(parameters):
            return ((Model().apply(parameters, inputs) - targets) ** 2).sum() / 2

        optimizer = optax.sgd(1.0)
        updates, _ = optimizer.update(jax.grad(loss)(parameters), optimizer.init(parameters))
        return optax.apply_updates(parameters, updates)["params"]["first"]["kernel"]

    return lambda: weights - np.asarray(step({"params": {"first": {"kernel": weights}}}))


def _exact_flax(tiny):
    """A projection moves along the face that it lies on."""
    from scipy.optimize import nnls

    inputs, targets, weights, G = _flax_data()
    root, pulls = np.linalg.cholesky(G @ G.T), []
    for z, target in zip(inputs @ weights, targets, strict=True):
        u = nnls(root.T, np.linalg.solve(root, G @ z - 1))[0]
        error, tight = z - G.T @ u - target, G[u > 0]
        pulls.append(error - np.linalg.pinv(tight) @ (tight @ error))
    return inputs.T @ np.array(pulls)


def _import(tiny):
    """The time of the import after JAX's, as a share of that."""
    import randprox_jax

    command = [sys.executable, "-c", IMPORT, Path(randprox_jax.__file__).parents[1]]
    return lambda: np.median([float(subprocess.check_output(command)) for _ in range(5 - 4 * tiny)])


TASKS = {"24 terms": _terms, "Flax step": _flax, "import": _import}
CONTENDERS = {
    f"{name}, {case}": fresh(task, on_release=name == "release")
    for case, task in TASKS.items()
    for name in ("randprox-jax", "release")
}
ONCE = set(CONTENDERS)


def comparisons(answers):
    """The release is no peer."""
    return []


def figures(seconds, answers):
    tiny, first = answers["release, import"][0] is None, medians(answers)
    found = []
    for case, exact in {"24 terms": _exact_terms(tiny), "Flax step": _exact_flax(tiny)}.items():
        ours, release = f"randprox-jax, {case}", f"release, {case}"
        for name in (ours,) if tiny else (ours, release):
            error = np.linalg.norm(answers[name][0] - exact) / np.linalg.norm(exact)
            assert error <= ACCURACY, (name, error)
            found.append(Figure(f"seconds of {name}, without imports", first[name]))
        found.append(Figure(f"{case}: times the release's", first[ours] / first[release], 1 / 3))
    shares = [answers[f"{name}, import"][0] for name in ("randprox-jax", "release")]
    found.append(Figure("import, times JAX's", float(shares[0]), at_most=0.4))
    return found if tiny else [*found, Figure("the release's, times JAX's", float(shares[1]))]
