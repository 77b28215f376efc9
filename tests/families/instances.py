"""Seeded families of badly conditioned problems, each stated for this library and for CVXPY.

A family draws its data, and a vector `theta` to differentiate in. `units` is the size of a natural
change of theta. CVXPY solves in the variable y of x = shift + basis y, in which the problem is well
conditioned.
"""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

import randprox_jax as rp
from randprox_jax import functions as fn, operators as op


class Instance(NamedTuple):
    data: tuple
    theta: np.ndarray
    units: np.ndarray | float
    basis: np.ndarray
    shift: np.ndarray | float = 0.0


class Family(NamedTuple):
    """`draw(random, n, harshness)`, where the harshness is 1 in float32 and 2 in float64."""

    draw: Callable[..., Instance]
    problem: Callable[..., rp.Problem]
    model: Callable[..., tuple]
    sizes: tuple[int, ...]


def decades(random, count, most):
    return 10 ** random.uniform(-most, most, count)


def whitened(A, b, units=0.1):
    """A regression. A tall one is solved about its least-squares fit, on orthogonal columns."""
    if len(A) < A.shape[1]:
        centered = np.eye(A.shape[1])
        centered[1, 0] = -A[:, 0].mean()
        shift = np.linalg.lstsq(A[:, :2], b)[0]
        return Instance((A,), b, units, centered, np.pad(shift, (0, A.shape[1] - 2)))
    return Instance((A,), b, units, np.linalg.inv(np.linalg.qr(A)[1]), np.linalg.lstsq(A, b)[0])


def years(random, n, harshness):
    A = random.normal(size=(50, n))
    A[:, 0] = random.integers(0, 25, 50) + 2000 * 100 ** random.uniform(0, harshness - 1)
    A[:, 1] = 1
    x = random.normal(size=n) * (np.arange(n) < 12)
    return whitened(A, A @ x + 0.1 * random.normal(size=50))


def collinear(random, n, harshness):
    A = random.normal(size=(4 * n, n))
    closeness = 10 ** -random.uniform(1, 2.5 * harshness)
    A[:, 1::3] = A[:, 0::3] + closeness * A[:, 1::3]
    A *= decades(random, n, harshness)
    return whitened(A, A @ (random.normal(size=n) / A.std(0)) + random.normal(size=4 * n))


def offset(random, n, harshness):
    A = np.c_[random.normal(size=(10 * n, n - 1)), np.ones(10 * n)]
    b = A @ random.normal(size=n) + 10 ** random.uniform(1, 3 * harshness)
    A[:, :-1] *= decades(random, n - 1, harshness)
    return whitened(A, b + random.standard_t(3, size=10 * n))


def samples(random, n, harshness, rows=10):
    A = random.normal(size=(rows * n, n))
    labels = np.sign(A @ random.normal(size=n) + n**0.5 * random.normal(size=rows * n))
    A = (A + 10 * harshness * random.normal(size=n)) * decades(random, n, harshness)
    A[:, -1] = 1
    units = np.linalg.norm(A, axis=0) / 100
    return Instance((A, labels), np.zeros(n), units, np.linalg.inv(np.linalg.qr(A)[1]))


def many_samples(random, n, harshness):
    return samples(random, n, harshness, rows=max(10, 2100 // n * (n > 8)))


def rescaled(random, harshness, P, q, G, h):
    """x'Px / 2 + q.x with Gx <= h, in other units for each row, each unknown and the objective."""
    rows, columns = (decades(random, count, 1.5 * harshness) for count in G.shape)
    scale = decades(random, 1, harshness)
    data = scale * columns[:, None] * P * columns, scale * columns * q, rows[:, None] * G * columns
    return Instance((*data, rows), rows * h, rows / 10, np.diag(1 / columns))


def quadratic_program(random, n, harshness):
    B, G = random.normal(size=(n, n)), random.normal(size=(2 * n, n))
    h = G @ random.normal(size=n) + random.uniform(0, 1, 2 * n)
    P = B.T @ B / n + 1e-3 * np.eye(n)
    return rescaled(random, harshness, P, 3 * random.normal(size=n), G, h)


def vertex(random, G, tight, held):
    """An LP whose first `tight` rows are active, of which the first `held` have a multiplier."""
    n = G.shape[1]
    slack = random.uniform(0.1, 1, len(G)) * (np.arange(len(G)) >= tight)
    u = random.uniform(0.1, 1, len(G)) * (np.arange(len(G)) < held)
    return np.zeros((n, n)), -u @ G, G, G @ random.normal(size=n) + slack


def degenerate_program(random, n, harshness):
    G = random.normal(size=(4 * n, n))
    # These rows lean toward one side, so that those which are tight leave room between them.
    G[:, 0] = abs(G[:, 0]) * np.where(np.arange(4 * n) < 3 * n, 1, -1)
    G[n] = G[0]
    return rescaled(random, harshness, *vertex(random, G, n + n // 2, n - 2))


def thin_program(random, n, harshness):
    G = random.normal(size=(3 * n, n))
    G[1] = -G[0] + 10 ** -random.uniform(0.5, 1 + harshness) * G[1]
    return rescaled(random, harshness / 3, *vertex(random, G, n, n))


def trend(random, n, harshness):
    slopes = np.repeat(random.normal(size=4), n // 4)
    y = (
        np.cumsum(slopes) / 10
        + 0.3 * random.normal(size=n)
        + 10 ** random.uniform(0, 2 * harshness)
    )
    return Instance((10 ** random.uniform(0, 2),), y, 0.1, np.eye(n), y)


def portfolio(random, n, harshness):
    loadings = random.normal(1, 0.3, size=(n, 3)) * [0.01, 0.003, 0.003]
    own = (0.01 * 10 ** -random.uniform(0, 0.5 + harshness / 2, n)) ** 2
    return Instance((loadings @ loadings.T + np.diag(own),), np.zeros(n), 1e-6, np.eye(n))


def cones(random, n, harshness):
    G, c = random.normal(size=(4, n // 2, n)), random.normal(size=n)
    rows, columns = (2.0 ** random.integers(0, 1 + 6 * harshness, count) for count in (4, n))
    data = c * columns, rows[:, None, None] * G * columns, rows
    return Instance(data, rows * random.uniform(0.5, 2, 4), rows / 10, np.diag(1 / columns))


def transport(random, n, harshness):
    points = np.sort(random.uniform(size=(2, n)))
    cost = (points[0][:, None] - points[1]) ** 2 * random.uniform(0.5, 2)
    return Instance((random.dirichlet(np.full(n, 5.0), 2),), cost.ravel(), 0.1, np.eye(n * n) / n)


def program(P, q, G, _, h):
    return rp.models.quadratic_program(P, q, G, None, h)


def linear(_, q, G, __, h):
    return rp.models.linear_program(q, G, None, h)


def program_model(x, P, q, G, rows, h):
    return cp.quad_form(x, cp.psd_wrap(P)) / 2 + q @ x, [cp.multiply(1 / rows, G @ x - h) <= 0]


def cone_program(c, G, _, radii):
    def cone(matrix, radius):
        return fn.L2Ball(radius), matrix

    h, K = zip(*map(cone, G, radii), strict=True)
    return rp.Problem(fn.Linear(c), h=h, K=K)


def transport_problem(masses, cost):
    n = masses.shape[1]

    def sums(plan):
        return jnp.stack([plan.reshape(n, n).sum(1), plan.reshape(n, n).sum(0)])

    K = op.FromFunction(sums, jnp.zeros_like(cost))
    return rp.Problem(fn.Linear(cost), 0.1 * fn.NegativeEntropy(), fn.Point(masses), K)


def transport_model(x, masses, cost):
    plan = cp.reshape(x, (masses.shape[1],) * 2, order="C")
    constraints = [cp.sum(plan, 1) == masses[0], cp.sum(plan, 0)[:-1] == masses[1, :-1]]
    return cost @ x - 0.1 * cp.sum(cp.entr(x)), constraints


def groups(n):
    return [list(range(start, start + 3)) for start in range(0, n, 3)]


def ridge(n):
    return np.append(np.ones(n - 1), 0)


def lasso_model(weight):
    return lambda x, A, b: (cp.sum_squares(A @ x - b) / 2 + weight * cp.norm1(x), [])


FAMILIES = {
    "lasso with a column of years": Family(
        years, lambda A, b: rp.models.lasso(A, b, 1.0), lasso_model(1.0), (12, 400)
    ),
    "lasso with near copies": Family(
        collinear, lambda A, b: rp.models.lasso(A, b, 0.01), lasso_model(0.01), (12, 60)
    ),
    "group lasso with near copies": Family(
        collinear,
        lambda A, b: rp.models.group_lasso(A, b, groups(A.shape[1]), 0.1),
        lambda x, A, b: (
            cp.sum_squares(A @ x - b) / 2 + 0.1 * sum(cp.norm(x[at]) for at in groups(x.size)),
            [],
        ),
        (12,),
    ),
    "least absolute deviations with an offset": Family(
        offset,
        lambda A, b: rp.Problem(h=fn.Translated(fn.L1Norm(), b), K=A),
        lambda x, A, b: (cp.norm1(A @ x - b), []),
        (6, 20),
    ),
    "Huber regression with an offset": Family(
        offset,
        lambda A, b: rp.Problem(fn.Composed(fn.Translated(fn.Huber(0.5), b), A)),
        lambda x, A, b: (cp.sum(cp.huber(A @ x - b, 0.5)) / 2, []),
        (6,),
    ),
    "logistic regression on raw columns": Family(
        samples,
        lambda A, y, q: rp.Problem(fn.Linear(q), fn.L1Norm(0.5), fn.Logistic(y), A),
        lambda x, A, y, q: (
            cp.sum(cp.logistic(-cp.multiply(y, A @ x))) + 0.5 * cp.norm1(x) + q @ x,
            [],
        ),
        (8,),
    ),
    "SVM on raw columns": Family(
        many_samples,
        lambda A, y, q: rp.Problem(
            fn.SquaredNorm(ridge(len(q)).astype(q.dtype)) + fn.Linear(q), None, fn.Hinge(y), A
        ),
        lambda x, A, y, q: (
            cp.sum(cp.pos(1 - cp.multiply(y, A @ x))) + cp.sum_squares(x[:-1]) / 2 + q @ x,
            [],
        ),
        (8, 10),
    ),
    "rescaled QP": Family(quadratic_program, program, program_model, (10, 40)),
    "degenerate LP": Family(degenerate_program, linear, program_model, (10,)),
    "thin LP": Family(thin_program, linear, program_model, (10,)),
    "trend filter with an offset": Family(
        trend,
        lambda weight, y: rp.models.trend_filtering(y, weight),
        lambda x, weight, y: (cp.sum_squares(x - y) / 2 + weight * cp.norm1(cp.diff(x, 2)), []),
        (60, 400),
    ),
    "minimum-variance portfolio": Family(
        portfolio,
        lambda P, q: rp.Problem(fn.Quadratic(P, q), fn.Simplex()),
        lambda x, P, q: (cp.quad_form(x, cp.psd_wrap(P)) / 2 + q @ x, [x >= 0, cp.sum(x) == 1]),
        (20,),
    ),
    "rescaled cones": Family(
        cones,
        cone_program,
        lambda x, c, G, rows, radii: (
            c @ x,
            [cp.norm(G[i] / rows[i] @ x) <= radii[i] / rows[i] for i in range(len(G))],
        ),
        (6,),
    ),
    "entropic transport": Family(transport, transport_problem, transport_model, (8,)),
}
