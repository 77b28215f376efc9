"""A'Ax for sparse matrices, against SciPy.

`Auto`'s first-order methods lay a matrix out in tiles before they begin. An operator that is called
by itself has none, and is timed too.
"""

import functools

import numpy as np
import scipy.sparse

from ..harness import Figure, libsvm
from ._cases import timed_one_by_one, warm

TITLE = "A'Ax on a9a, news20 and random sparse matrices"
REPEATS = 20
# The rows, the columns, and the mean number of entries in a row.
RANDOM = (200_000, 20_000, 5), (40_000, 20_000, 30), (8_000, 16_000, 150)


def _random(rows, columns, length):
    random = np.random.default_rng(0)
    starts = np.cumsum(np.r_[0, random.poisson(length, rows)], dtype=np.int32)
    places = random.integers(columns, size=starts[-1], dtype=np.int32)
    A = scipy.sparse.csr_array((random.normal(size=starts[-1]), places, starts), (rows, columns))
    A.sum_duplicates()
    return A


def _matrices(tiny):
    if tiny:
        return {"30 entries a row": _random(1200, 500, 30)}
    listed = {name: scipy.sparse.csr_array(libsvm(name)[0]) for name in ("a9a", "news20")}
    return listed | {f"{sizes[2]} entries a row": _random(*sizes) for sizes in RANDOM}


def _start(A):
    return np.random.default_rng(1).normal(size=A.shape[1])


def ours(tiny, is_tiled=True):
    import jax

    from randprox_jax import operators as op

    @jax.jit
    def powers(K, x):
        def step(_, x):
            x = K.adjoint(K(x))
            return x / jax.numpy.sqrt(x @ x)

        return jax.lax.fori_loop(0, REPEATS, step, x)

    def prepared(A):
        K = op.as_operator(A)
        return functools.partial(powers, K.tiled() if is_tiled else K, jax.device_put(_start(A)))

    return timed_one_by_one({name: prepared(A) for name, A in _matrices(tiny).items()})


def scipy_products(tiny):
    def powers(A, transposed, x):
        for _ in range(REPEATS):
            x = transposed @ (A @ x)
            x /= np.sqrt(np.einsum("i,i", x, x))
        return x

    matrices = _matrices(tiny).items()
    return timed_one_by_one(
        {name: functools.partial(powers, A, A.T, _start(A)) for name, A in matrices}
    )


CONTENDERS = {
    "randprox-jax": ours,
    "without tiles": functools.partial(ours, is_tiled=False),
    "SciPy": scipy_products,
}
PEERS = {"randprox-jax": ["SciPy"], "without tiles": ["SciPy"]}


def figures(seconds, answers):
    shown = []
    for name, (expected, times) in answers["SciPy"].items():
        for contender, most in (("randprox-jax", 1.3), ("without tiles", None)):
            x, own = answers[contender][name]
            np.testing.assert_allclose(x, expected, atol=1e-10)
            ratio = warm(own) / warm(times)
            shown.append(Figure(f"{name}, {contender}, time over SciPy's", ratio, at_most=most))
    return shown
