"""Small problems with known answers, which every solver that accepts them must reach.

Each is a function of a vector b, so that it can be batched and differentiated, beside the same
problem in CVXPY.
"""

import dataclasses
import functools
from collections.abc import Callable

import cvxpy as cp
import numpy as np
import scipy.sparse

import randprox_jax as rp
from randprox_jax import functions as fn, operators as op

ROWS, COLUMNS = 12, 4
_random = np.random.default_rng(0)
A = _random.normal(size=(ROWS, COLUMNS)) / 2
B = _random.normal(size=ROWS)
LABELS = np.where(A @ _random.normal(size=COLUMNS) + _random.normal(size=ROWS) > 0, 1.0, -1.0)
CONSTRAINTS = _random.normal(size=(2, COLUMNS))
# Rows of very different lengths, one of them empty.
SPARSE = scipy.sparse.csr_array(A * (_random.random(A.shape) < np.linspace(0, 1, ROWS)[:, None]))
CLIENTS = 3


@dataclasses.dataclass(frozen=True)
class Known:
    """A problem built from b, and the (objective, constraints) of its CVXPY twin."""

    build: Callable
    twin: Callable
    shape: tuple = (COLUMNS,)

    def answer(self, b=B):
        """The minimizer, by CVXPY."""
        return self._answer(tuple(b))

    @functools.cache  # noqa: B019
    def _answer(self, b):
        x = cp.Variable(self.shape)
        objective, constraints = self.twin(x, np.array(b))
        twin = cp.Problem(cp.Minimize(objective), constraints)
        twin.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
        return x.value


def _loss(x, b):
    return cp.sum_squares(A @ x - b) / 2


def _near(x, b):
    return cp.sum_squares(x - b[:COLUMNS]) / 2


def _shares(array):
    return array.reshape(CLIENTS, ROWS // CLIENTS, *array.shape[1:])


PROBLEMS = {
    "fused lasso": Known(
        lambda b: rp.Problem(
            fn.LeastSquares(A, b), fn.L1Norm(0.2), fn.L1Norm(0.3), op.Difference(COLUMNS)
        ),
        lambda x, b: (_loss(x, b) + 0.2 * cp.norm1(x) + 0.3 * cp.norm1(cp.diff(x)), []),
    ),
    "lasso through h": Known(
        lambda b: rp.Problem(f=fn.LeastSquares(A, b), h=fn.L1Norm(0.5)),
        lambda x, b: (_loss(x, b) + 0.5 * cp.norm1(x), []),
    ),
    "lasso without h": Known(
        lambda b: rp.Problem(f=fn.LeastSquares(A, b), g=fn.L1Norm(0.5)),
        lambda x, b: (_loss(x, b) + 0.5 * cp.norm1(x), []),
    ),
    "three terms without K": Known(
        lambda b: rp.Problem(fn.LeastSquares(A, b), fn.Box(-0.3, 0.4), fn.L2Norm(0.5)),
        lambda x, b: (_loss(x, b) + 0.5 * cp.norm2(x), [x >= -0.3, x <= 0.4]),
    ),
    "two proxes": Known(
        lambda b: rp.Problem(g=fn.SquaredNorm(center=b[:COLUMNS]), h=fn.L1Norm(0.3)),
        lambda x, b: (_near(x, b) + 0.3 * cp.norm1(x), []),
    ),
    "constrained least squares": Known(
        lambda b: rp.Problem(f=fn.LeastSquares(A, b), h=fn.Point(b[:2]), K=CONSTRAINTS),
        lambda x, b: (_loss(x, b), [CONSTRAINTS @ x == b[:2]]),
    ),
    "projection on hyperplanes": Known(
        lambda b: rp.Problem(
            f=fn.SquaredNorm(center=b[:COLUMNS]), h=fn.Point(b[-2:]), K=CONSTRAINTS
        ),
        lambda x, b: (_near(x, b), [CONSTRAINTS @ x == b[-2:]]),
    ),
    "sparse SVM": Known(
        lambda b: rp.Problem(f=fn.SquaredNorm(0.5, b[:COLUMNS]), h=fn.Hinge(LABELS), K=SPARSE),
        lambda x, b: (_near(x, b) / 2 + cp.sum(cp.pos(1 - cp.multiply(LABELS, SPARSE @ x))), []),
    ),
    "logistic regression": Known(
        lambda b: rp.Problem(g=fn.SquaredNorm(center=b[:COLUMNS]), h=fn.Logistic(LABELS), K=A),
        lambda x, b: (_near(x, b) + cp.sum(cp.logistic(-cp.multiply(LABELS, A @ x))), []),
    ),
    "unlike terms": Known(
        lambda b: rp.Problem(
            f=fn.SquaredNorm(center=b[:COLUMNS]),
            h=(fn.L2Ball(0.6), fn.NonNegative(), fn.L1Norm(0.1)),
            K=(None, None, CONSTRAINTS[:1]),
        ),
        lambda x, b: (
            _near(x, b) + 0.1 * cp.norm1(CONSTRAINTS[:1] @ x),
            [cp.norm2(x) <= 0.6, x >= 0],
        ),
    ),
    "like terms": Known(
        lambda b: rp.Problem(
            h=fn.Stacked(fn.LeastSquares, _shares(A), _shares(b)), K=op.Replicate(CLIENTS)
        ),
        lambda x, b: (_loss(x, b), []),
    ),
    "federated": Known(
        lambda b: rp.Problem(
            f=fn.Stacked(
                lambda A, b: fn.LeastSquares(A, b) + fn.SquaredNorm(0.2), _shares(A), _shares(b)
            ),
            h=fn.Consensus(),
        ),
        lambda x, b: (_loss(x[0], b) + 0.1 * cp.sum_squares(x), [x[1:] == x[:-1]]),
        shape=(CLIENTS, COLUMNS),
    ),
}
