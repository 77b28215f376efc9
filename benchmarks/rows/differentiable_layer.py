"""A batch of solves and the gradient through them, against cvxpylayers and code for TV alone."""

import importlib.util

import numpy as np

from ..harness import Figure
from ._accelerated import fista

TITLE = "128 box-constrained 1-D TV problems of size 64, value and gradient"

WEIGHT = 0.2
# The relative error that a loss or a gradient may have.
ACCURACY = 1e-4
# The fewest that reach it, within a tenth.
FISTA_STEPS = 245


def _data(tiny):
    count, size = (3, 16) if tiny else (128, 64)
    random = np.random.default_rng(0)
    clean = np.repeat(random.uniform(-0.2, 1.2, (count, size // 8)), 8, axis=1)
    return clean + 0.2 * random.normal(size=clean.shape), clean


def _timed(denoise, tiny, wrap):
    import jax

    noisy, clean = map(jax.numpy.asarray, _data(tiny))

    def loss(noisy, weight):
        return ((denoise(noisy, weight) - clean) ** 2).sum() / 2

    run = wrap(jax.value_and_grad(loss, (0, 1)))
    return lambda: jax.device_get(jax.tree.leaves(run(noisy, jax.numpy.asarray(WEIGHT))))


def ours(tiny):
    import jax

    import randprox_jax as rp

    fn, op = rp.functions, rp.operators

    def denoise(noisy, weight):
        f, K = fn.SquaredNorm(center=noisy), op.Difference(len(noisy))
        problem = rp.Problem(f, fn.Box(0, 1), fn.L1Norm(weight), K)
        return rp.solve(problem, rtol=1e-5).x

    return _timed(jax.vmap(denoise, (0, None)), tiny, jax.jit)


def cvxpylayers(tiny):
    import cvxpy as cp
    from cvxpylayers.jax import CvxpyLayer

    size = _data(tiny)[0].shape[1]
    x, noisy, weight = cp.Variable(size), cp.Parameter(size), cp.Parameter(nonneg=True)
    objective = cp.sum_squares(x - noisy) / 2 + weight * cp.norm1(cp.diff(x))
    problem = cp.Problem(cp.Minimize(objective), [x >= 0, x <= 1])
    layer = CvxpyLayer(problem, [noisy, weight], [x], solver_args={"eps": 1e-6})
    # Its default solver runs on the host, and cannot be traced.
    return _timed(lambda *numbers: layer(*numbers)[0], tiny, lambda function: function)


def plain_jax(tiny):
    """FISTA on the dual, differentiated through its steps. The box only clips the answer."""
    import jax
    import jax.numpy as jnp

    def denoise(noisy, weight):
        def primal(u):
            return noisy + jnp.diff(jnp.pad(u, ((0, 0), (1, 1))))

        def step(u):
            return jnp.clip(u + jnp.diff(primal(u)) / 4, -weight, weight)

        return jnp.clip(primal(fista(step, jnp.zeros_like(noisy[:, 1:]), FISTA_STEPS)), 0, 1)

    return _timed(denoise, tiny, jax.jit)


def prox_tv(tiny):
    """A direct method in C, which has no derivative: that is the formula of `_derivatives`."""
    from prox_tv import tv1_1d

    noisy, clean = _data(tiny)
    return lambda: _derivatives(np.array([tv1_1d(row, WEIGHT) for row in noisy]), clean)


CONTENDERS = {"randprox-jax": ours, "cvxpylayers": cvxpylayers, "FISTA in JAX": plain_jax}
# It builds only with a C++ compiler and LAPACKE's headers, so it is not required.
if importlib.util.find_spec("prox_tv"):
    CONTENDERS["prox_tv"] = prox_tv


def _exact(tiny):
    import cvxpy as cp

    noisy, clean = _data(tiny)
    x = cp.Variable(noisy.shape)
    objective = cp.sum_squares(x - noisy) / 2 + WEIGHT * cp.sum(cp.abs(cp.diff(x, axis=1)))
    cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-14)
    return _derivatives(x.value, clean)


def _derivatives(x, clean):
    """The loss and its gradients. x is the answer without the box, and moves by runs."""
    error, jumps = np.clip(x, 0, 1) - clean, np.diff(x)
    signs = np.sign(jumps) * (np.abs(jumps) > 1e-7)
    runs = np.cumsum(np.pad(signs != 0, ((0, 0), (1, 0)), constant_values=True)) - 1
    inside = (error * ((x > 0) & (x < 1))).ravel()
    slope = (np.bincount(runs, inside) / np.bincount(runs))[runs].reshape(x.shape)
    return np.sum(error**2) / 2, slope, -np.sum(np.diff(slope) * signs)


def figures(seconds, answers):
    exact = _exact(tiny=len(answers["cvxpylayers"][1]) < 128)
    errors = {
        name: max(
            np.linalg.norm(got - want) / np.linalg.norm(want)
            for got, want in zip(answer, exact, strict=True)
        )
        for name, answer in answers.items()
    }
    assert max(errors.values()) <= ACCURACY, errors
    default, peer = seconds["randprox-jax"], seconds["cvxpylayers"]
    return [
        Figure("times faster than cvxpylayers", peer / default, at_least=20),
        *(Figure(f"relative error of {name}", error) for name, error in errors.items()),
    ]
