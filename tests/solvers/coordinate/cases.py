"""Problems on six coordinates that reach every way to compute a step, each with a NumPy twin."""

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.optimize import brentq
from scipy.special import expit

import randprox_jax as rp
from randprox_jax import functions as fn, operators as op

from .reference import Plain, project, shrink

N = 6
_random = np.random.default_rng(0)
# Columns from empty to full, and an empty row.
RAGGED = _random.normal(size=(7, N)) * (np.arange(7)[:, None] < [0, 1, 2, 6, 3, 1])
DENSE = _random.normal(size=(4, N))
LABELS = np.array([1.0, -1, -1, 1])
B, NORMAL, WEIGHTS = _random.normal(size=7), _random.normal(size=N), _random.random(N)
HOLES = np.array([[1.0, 0, -2, 0, 1, 0], [0, 3, 1, 1, 0, 1]])
P = HOLES.T @ HOLES / 8
D = np.diff(np.eye(N), axis=0)
X0 = _random.normal(size=N)
GROUPS = [[0, 3], [1, 4, 5]]


def _sparse(matrix):
    return scipy.sparse.csr_array(matrix)


def _loss():
    """A sum of every kind of term of f."""
    return (
        0.5 * fn.LeastSquares(_sparse(RAGGED), B)
        + fn.Composed(fn.Logistic(LABELS, np.arange(1.0, 5)), DENSE)
        + 2 * (fn.Quadratic(_sparse(P), NORMAL) + fn.SquaredNorm(WEIGHTS, X0))
    )


def _loss_gradient(x):
    logistic = -np.arange(1, 5) * LABELS * expit(-LABELS * (DENSE @ x))
    quadratic = P @ x + NORMAL + WEIGHTS * (x - X0)
    return RAGGED.T @ (RAGGED @ x - B) / 2 + DENSE.T @ logistic + 2 * quadratic


_BETA = (RAGGED**2).sum(0) / 2 + np.arange(1, 5) @ DENSE**2 / 4 + 2 * (np.diag(P) + WEIGHTS)


def _least_squares(prox_g, prox_conjugate, K):
    return Plain(
        lambda x: DENSE.T @ (DENSE @ x - LABELS), (DENSE**2).sum(0), prox_g, prox_conjugate, K
    )


def many_terms():
    """h is a group norm of a stencil, an equality with a dense K, and a norm with an empty row."""
    gradient = op.Gradient((2, 3)) @ op.Select(np.arange(N).reshape(2, 3), N)
    h = (0.5 * fn.L21Norm(0.6), fn.Point(B[:2]), fn.L1Norm(0.2))
    problem = rp.Problem(_loss(), fn.L1Norm(WEIGHTS), h, (gradient, HOLES, _sparse(RAGGED)))
    images = np.eye(N).reshape(2, 3, N)
    stencil = [np.diff(images, axis=k, append=images.take([-1], k)).reshape(N, N) for k in (0, 1)]

    def prox_conjugate(v, tau):
        pairs = np.transpose([project(pair, 0.3) for pair in v[:12].reshape(2, N).T])
        return np.concatenate([*pairs, v[12:14] - tau[12:14] * B[:2], v[14:].clip(-0.2, 0.2)])

    K = np.vstack([*stencil, HOLES, RAGGED])
    return problem, Plain(
        _loss_gradient, _BETA, lambda v, s: shrink(v, s * WEIGHTS), prox_conjugate, K
    )


def hyperplane():
    """g is a hyperplane, whose level is a running sum."""
    problem = rp.Problem(_loss(), fn.Hyperplane(NORMAL, 1), fn.L1Norm(0.3), op.Difference(N))

    def prox_g(v, gamma):
        return v - gamma * NORMAL * (NORMAL @ v - 1) / (gamma @ NORMAL**2)

    return problem, Plain(_loss_gradient, _BETA, prox_g, lambda v, _: v.clip(-0.3, 0.3), D)


def long_columns():
    """Sparse columns on both sides of the length that is read in one turn, under a halfspace."""
    random, rows = np.random.default_rng(1), np.arange(30)[:, None]
    A = random.normal(size=(30, N)) * (rows < [8, 0, 30, 7, 9, 19])
    b, K = random.normal(size=30), A[::-1, ::-1]
    f = fn.LeastSquares(_sparse(A), b)
    problem = rp.Problem(f, fn.Halfspace(NORMAL, 0.1), fn.L1Norm(0.3), _sparse(K))

    def prox_g(v, gamma):
        return v - gamma * NORMAL * max(NORMAL @ v - 0.1, 0) / (gamma @ NORMAL**2)

    beta = (A**2).sum(0)
    return problem, Plain(
        lambda x: A.T @ (A @ x - b), beta, prox_g, lambda v, _: v.clip(-0.3, 0.3), K
    )


def groups():
    """g is a group norm that leaves a coordinate free, and h is one ball."""
    g = fn.GroupNorm(GROUPS, [0.4, 1.5])
    problem = rp.Problem(fn.LeastSquares(DENSE, LABELS), g, fn.L2Ball(0.2), HOLES)

    def prox_g(v, gamma):
        v = v.copy()
        for group, weight in zip(GROUPS, [0.4, 1.5], strict=True):
            v[group] -= project(v[group], weight * gamma[group[0]])
        return v

    return problem, _least_squares(prox_g, lambda v, tau: v - project(v, 0.2 * tau[0]), HOLES)


def nothing_local():
    """f, g and h are each known only as a whole."""
    f = fn.Smooth(lambda x: jnp.sum((DENSE @ x - LABELS) ** 2) / 2, smoothness=30.0)
    problem = rp.Problem(f, fn.Simplex(), fn.Consensus(), _sparse(HOLES))

    def prox_g(v, gamma):
        t = brentq(lambda t: np.maximum(v - t * gamma, 0).sum() - 1, -1e4, 1e4, xtol=1e-14)
        return np.maximum(v - t * gamma, 0)

    plain = _least_squares(prox_g, lambda v, tau: v - tau * v.sum() / tau.sum(), HOLES)
    return problem, Plain(plain.gradient, np.full(N, 30.0), prox_g, plain.prox_conjugate, HOLES)


def pytree():
    """x is a vector and a matrix, and f, g and h each treat their parts differently."""
    like = (np.zeros(2), np.zeros((2, 2)))
    f = fn.SeparableSum((fn.SquaredNorm(WEIGHTS[:2], 1), fn.SquaredNorm(WEIGHTS[2:4, None], 1)))
    f += fn.SquaredNorm((2.0, WEIGHTS[4:]))
    g = 2 * fn.SeparableSum((fn.NonNegative(), fn.L21Norm(0.1)))
    h = fn.SeparableSum((fn.L2Norm(0.3), fn.Box(-WEIGHTS[:2], 0.5)))
    first = np.concatenate([WEIGHTS[:2], np.repeat(WEIGHTS[2:4], 2)])
    beta = first + np.concatenate([[2, 2], np.tile(WEIGHTS[4:], 2)])

    def prox_g(v, gamma):
        columns = [v[k::2][1:] - project(v[k::2][1:], 0.2 * gamma[2 + k]) for k in range(2)]
        return np.concatenate([np.maximum(v[:2], 0), np.ravel(columns, "F")])

    def prox_conjugate(v, tau):
        inside = np.clip(v[2:] / tau[2:], -np.tile(WEIGHTS[:2], 2), 0.5)
        return np.concatenate([project(v[:2], 0.3), v[2:] - tau[2:] * inside])

    plain = Plain(lambda x: beta * x - first, beta, prox_g, prox_conjugate, np.eye(N))
    return rp.Problem(f, g, h, like=like), plain


def overlapping_groups():
    """K has one nonzero in each row. Also the pattern in which a draw moves whole groups of u."""
    K = op.SelectGroups([[0, 1, 2], [2, 3], [3, 4, 5]], N, flat=True)
    problem = rp.Problem(fn.LeastSquares(DENSE, LABELS), h=fn.GroupNorm(K.partition, 0.4), K=K)
    matrix, labels = np.eye(N)[[0, 1, 2, 2, 3, 3, 4, 5]], np.array([0, 0, 0, 1, 1, 2, 2, 2])

    def prox_conjugate(v, tau):
        return np.concatenate([project(v[labels == k], 0.4) for k in range(3)])

    pattern = (labels[:, None] == labels[None]) @ matrix
    return problem, _least_squares(lambda v, _: v, prox_conjugate, matrix), pattern
