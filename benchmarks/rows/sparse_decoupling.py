"""SDCA on news20, and on the same nonzeros in a hundredth of the columns."""

from functools import partial

import numpy as np
import scipy.sparse

from ..harness import Figure, libsvm

TITLE = "one sampled step on news20, d = 62,061"
RIDGE, FOLD = 100.0, 100


def _data(tiny):
    if not tiny:
        A, classes = libsvm("news20")
        return A, np.where(classes > 10, 1.0, -1.0), 30
    random = np.random.default_rng(0)
    A = scipy.sparse.random_array((200, 5000), density=0.002, format="csr", rng=random)
    return A, random.choice([-1.0, 1.0], 200), 20


def _folded(A):
    """Each row keeps its number of nonzeros, as far as the fewer columns can hold them."""
    columns, lengths = A.shape[1] // FOLD, np.diff(A.indptr)
    places = np.arange(A.nnz) - np.repeat(A.indptr[:-1], lengths)
    shifts = np.repeat(np.random.default_rng(0).integers(columns, size=len(lengths)), lengths)
    return scipy.sparse.csr_array(
        (A.data, (places + shifts) % columns, A.indptr), shape=(A.shape[0], columns)
    )


def ours(is_folded, tiny):
    import jax

    import randprox_jax as rp
    from randprox_jax import functions as fn

    A, labels, passes = _data(tiny)
    A = _folded(A) if is_folded else A
    stepper = rp.SDCA().bind(rp.Problem(g=fn.SquaredNorm(RIDGE), h=fn.Hinge(labels), K=A))
    start, steps = stepper.init(), passes * A.shape[0]

    def run():
        state = jax.device_get(stepper.advance(start, jax.random.key(0), steps))
        x = -A.T @ state.u / RIDGE
        drift = np.linalg.norm(state.x - x) / np.linalg.norm(x)
        dual = -labels @ state.u - RIDGE * x @ x / 2
        return {"drift": drift, "dual": dual, "nonzeros": passes * A.nnz}

    return run


CONTENDERS = {"all columns": partial(ours, False), "a hundredth of them": partial(ours, True)}


def figures(seconds, answers):
    assert all(answer["drift"] < 1e-8 and answer["dual"] > 0 for answer in answers.values())
    wide, narrow = (seconds[name] / answers[name]["nonzeros"] for name in CONTENDERS)
    return [
        # A step that touched all of x would take 100 times as long. Cache misses still differ.
        Figure("time a nonzero at 100 times d, over its own", wide / narrow, at_most=3),
        Figure("nanoseconds a nonzero", 1e9 * wide),
    ]
