"""A small data set, and a quick way to compile."""

import jax
import numpy as np

from randprox_jax.gradients import SAGA, SGD, Exact, LooplessSVRG

N, D = 6, 3
_random = np.random.default_rng(0)
A = _random.normal(size=(N, D)) * np.linspace(0.5, 1.5, N)[:, None]
B = _random.normal(size=N)
L = np.linalg.norm(A, 2) ** 2
MU = np.linalg.norm(A, -2) ** 2
L_MAX = N * np.max(np.sum(A**2, axis=1))
DIFFERENCE = np.diff(np.eye(D), axis=0)
ESTIMATORS = {"exact": lambda size: Exact(), "SGD": SGD, "SAGA": SAGA, "SVRG": LooplessSVRG}


def quickly(function):
    """`jit` without LLVM's optimizations, which cost more than they save here."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})


def displacements(like, count, seed):
    """`count` random vectors, whose leaves have sizes that span three orders of magnitude."""
    random = np.random.default_rng(seed)

    def draw(leaf):
        entries = random.normal(size=(2, count, *leaf.shape))
        sizes = 10 ** random.uniform(-2, 1, size=(count,) + (1,) * len(leaf.shape))
        return sizes * (entries[0] + 1j * entries[1] if leaf.dtype.kind == "c" else entries[0])

    return jax.tree.map(draw, like)
