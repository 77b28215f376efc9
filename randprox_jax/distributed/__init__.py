"""Placing data on many devices, so that `solve` runs on all of them.

`python -m randprox_jax.distributed -n 2 script.py` runs a script in several local processes.
"""

from ._placing import gather, mesh, shard, shard_clients

__all__ = ["gather", "mesh", "shard", "shard_clients"]
