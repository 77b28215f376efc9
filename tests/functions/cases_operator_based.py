"""Functions that hold an operator or a callable."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.linalg
import scipy.sparse
from jax.tree_util import Partial

from randprox_jax import functions as fn, operators as op
from tests.functions.contract import Case

random = np.random.default_rng(3)
TALL, WIDE = random.normal(size=(6, 4)), random.normal(size=(2, 4))
COMPLEX = WIDE + 1j * random.normal(size=(2, 4))
B = random.normal(size=6)
DEPENDENT = np.array([[1.0, 0.0], [0.0, 1.0], [1.0, -2.0]])
SPARSE = np.array([[2.0, 0, 0, -1], [0, 0, 0, 0], [0, 0.5, 3, 0]])
COSINES = scipy.fft.dct(np.eye(4), axis=0, norm="ortho")
MIXES = "a matrix product spreads the rounding of large entries over all of them"


def least_squares(name, build, matrix, parameters, **options):
    """`matrix` gives A from the parameters before b, which is the last."""

    def value(x, *parameters):
        return np.linalg.norm(matrix(*parameters[:-1]) @ x - parameters[-1]) ** 2 / 2

    def prox(v, step, *parameters):
        A = matrix(*parameters[:-1])
        system = np.eye(len(v)) + step * A.conj().T @ A
        return np.linalg.solve(system, v + step * A.conj().T @ parameters[-1])

    options = {"like": 4, "cancels": MIXES} | options
    return Case(name, build, parameters, value=value, prox=prox, **options)


def quadratic(name, build, matrix, parameters):
    def prox(v, step, numbers, q):
        P = matrix(numbers)
        return np.linalg.solve(np.eye(4) + step * (P + P.T) / 2, v - step * q)

    def value(x, numbers, q):
        return x @ matrix(numbers) @ x / 2 + q @ x

    return Case(name, build, parameters, like=4, value=value, prox=prox, cancels=MIXES)


def softplus(scale, x):
    return jnp.sum(jnp.logaddexp(0, scale * x))


CASES = [
    least_squares("tall least squares", fn.LeastSquares, np.asarray, (TALL[:, :2], B), like=2),
    least_squares(
        "wide complex least squares",
        fn.LeastSquares,
        np.asarray,
        (COMPLEX, B[:2] + 1j * B[2:4]),
        complex=True,
    ),
    least_squares(
        "sparse least squares",
        lambda b: fn.LeastSquares(scipy.sparse.csr_array(SPARSE), b),
        lambda: SPARSE,
        (B[:3],),
    ),
    least_squares(
        "deconvolution",
        lambda kernel, b: fn.LeastSquares(op.Convolution(kernel, 4), b),
        lambda kernel: scipy.linalg.circulant([*kernel, 0, 0]),
        (np.array([0.5, 1.5]), B[:4]),
    ),
    quadratic(
        "nonsymmetric quadratic",
        fn.Quadratic,
        np.asarray,
        (2 * np.eye(4) + TALL[:4] - TALL[:4].T + 0.5, B[:4]),
    ),
    Case(
        "1-norm in a basis",
        lambda weight: fn.Composed(fn.L1Norm(weight), op.DCT(4)),
        (0.7,),
        like=4,
        cvxpy=lambda x, weight: weight * cp.norm1(COSINES @ x),
        cancels=MIXES,
    ),
    Case(
        "box on one row",
        lambda row, upper: fn.Composed(fn.Box(-0.5, upper), row),
        (WIDE[:1], 0.3),
        like=4,
        cvxpy=lambda x, row, upper: [row @ x >= -0.5, row @ x <= upper],
        cancels=MIXES,
    ),
    Case(
        "1-norm after a diagonal with a zero",
        lambda weights: fn.Composed(fn.L1Norm(0.7), op.Diagonal(weights)),
        (np.array([2.0, 0.0, -0.5]),),
        like=3,
        cvxpy=lambda x, weights: 0.7 * cp.norm1(cp.multiply(weights, x)),
    ),
    Case(
        "smooth composition",
        lambda A, center: fn.Composed(fn.SquaredNorm(0.7, center), A),
        (TALL, B),
        like=4,
        value=lambda x, A, center: 0.35 * np.sum((A @ x - center) ** 2),
    ),
    Case(
        "affine set with dependent rows",
        lambda A, b: fn.AffineSet(DEPENDENT.astype(A.dtype) @ A, DEPENDENT.astype(b.dtype) @ b),
        (WIDE, B[:2]),
        like=4,
        cvxpy=lambda x, A, b: [A @ x == b],
        cancels=MIXES,
    ),
    Case(
        "range",
        fn.Range,
        (WIDE.T,),
        like=4,
        cvxpy=lambda x, A: [x == A @ cp.Variable(2)],
        cancels=MIXES,
    ),
    Case(
        "graph",
        fn.Graph,
        (WIDE,),
        like=((4,), (2,)),
        cvxpy=lambda x, A: [x[1] == A @ x[0]],
        cancels=MIXES,
    ),
    Case(
        "own smooth function",
        lambda scale: fn.Smooth(Partial(softplus, scale), scale**2 / 4),
        (1.5,),
        value=lambda x, scale: np.logaddexp(0, scale * x).sum(),
    ),
    Case(
        "finite sum",
        lambda A, b: fn.FiniteSum(
            lambda x, example: (example[0] @ x - example[1]) ** 2 / 2 + x @ x / 4,
            (A, b),
            (A * A).sum(1) + 0.5,
            0.5,
        ),
        (TALL, B),
        like=4,
        value=lambda x, A, b: np.sum((A @ x - b) ** 2) / 2 + 1.5 * x @ x,
    ),
]
