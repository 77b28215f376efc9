"""A script for several devices also runs on one."""

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import randprox_jax as rp
from randprox_jax import functions as fn


def test_a_batch_on_an_explicit_mesh_of_one_device():
    def shrunk(center):
        return rp.solve(rp.Problem(fn.SquaredNorm(1.0, center), fn.L1Norm()), rp.PDDY()).x

    mesh = jax.make_mesh((1,), ("batch",), devices=jax.devices()[:1])
    centers = jax.device_put(
        np.array([[3.0, 0.5], [-2, 4]]), NamedSharding(mesh, PartitionSpec("batch"))
    )
    np.testing.assert_allclose(jax.jit(jax.vmap(shrunk))(centers), [[2, 0], [-1, 3]], atol=1e-6)
