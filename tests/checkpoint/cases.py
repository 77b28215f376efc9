"""The solves that the tests of checkpoints share, and ways to look into a folder.

The saves in `saves/` belong to these problems, so they must never change. Their data come from a
formula, since NumPy's random streams may.
"""

import json

import jax
import numpy as np
import scipy.sparse

import randprox_jax as rp
from randprox_jax import functions as fn

A = np.sin(np.arange(1.0, 49) ** 2).reshape(12, 4)
B = np.cos(np.arange(1.0, 13) ** 2)
SOLVER = rp.RandProxSkip(0.3, gamma=0.01)


def fused_lasso(A=A, b=B, fusion=0.3):
    return rp.Problem(
        fn.LeastSquares(A, b), fn.L1Norm(0.2), fn.L1Norm(fusion), rp.operators.Difference(4)
    )


def sparse_svm():
    rows = scipy.sparse.csr_array(A * (np.abs(A) > 0.4))
    return rp.Problem(f=fn.SquaredNorm(0.5), h=fn.Hinge(np.sign(B)), K=rows)


def federated(place=lambda arrays: arrays):
    clients = place((A.reshape(4, 3, 4), B.reshape(4, 3)))
    return rp.Problem(f=fn.Stacked(fn.LeastSquares, *clients), h=fn.Consensus())


def solve(checkpoint=None, problem=None, solver=SOLVER, **options):
    """By default always the same programs, so that they are compiled once."""
    options = {"key": jax.random.key(7), "history": 4, "max_steps": 10**5, "throw": False} | options
    problem = fused_lasso() if problem is None else problem
    return rp.solve(problem, solver, checkpoint=checkpoint, **options)


def saves(folder):
    return sorted(folder.glob("save-*[0-9]"))


def notes(folder):
    """Those of the newest save."""
    return json.loads((saves(folder)[-1] / "checkpoint.json").read_text())


def files(folder):
    return {path: path.read_bytes() for path in sorted(folder.rglob("*")) if path.is_file()}


def assert_same_bits(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for (path, one), other in zip(
        jax.tree.leaves_with_path(first), jax.tree.leaves(second), strict=True
    ):
        np.testing.assert_array_equal(one, other, jax.tree_util.keystr(path), strict=True)
