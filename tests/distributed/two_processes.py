"""Federated logistic regression on a9a, in which each process places only its own clients."""

import sys

import jax
import numpy as np
import pytest
import scipy.sparse

import randprox_jax as rp
from tests.distributed.clients import A9A_L2, federated

jax.config.update("jax_enable_x64", True)
folder, index, mesh = sys.argv[1], jax.process_index(), rp.distributed.mesh()
clients = [
    (scipy.sparse.load_npz(f"{folder}/A{at}.npz"), np.load(f"{folder}/labels{at}.npy"))
    for at in (2 * index, 2 * index + 1)
]
solution = rp.solve(federated(clients, A9A_L2, mesh), rp.Scaffnew(), key=jax.random.key(0))
if index == 0:
    print(solution)
np.savez(f"{folder}/x{index}", first=solution.x[0], every=rp.distributed.gather(solution.x))

# A mistake in one process must be an error in both, or the other would wait for ever.
with pytest.raises(ValueError, match=r"the same in every process, got \[\(2,\), \(4,\)\]"):
    rp.distributed.shard(np.ones(2 + 2 * index), mesh)
with pytest.raises(ValueError, match=r"labels must be -1 or 1.*got 2 \(at index 2\)"):
    rp.functions.Logistic(rp.distributed.shard(np.full(2, 1.0 + index), mesh))
