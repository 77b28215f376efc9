"""Spreading independent runs over the devices of a mesh."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PyTree

from .._core.devices import automatic
from .._core.shapes import leading_length


def as_optional_mesh(mesh: Any) -> Mesh | None:
    """The argument `mesh`, checked."""
    if not isinstance(mesh, Mesh | None):
        raise TypeError(f"mesh must be a mesh such as `rp.distributed.mesh()`, got {mesh!r:.60}")
    return None if mesh is None else automatic(mesh)


def spread(
    function: Callable[[PyTree], PyTree], items: PyTree, mesh: Mesh | None, axis: int
) -> PyTree:
    """function(items), with the outputs of the devices joined along `axis`.

    Each device runs its own loops over its share of the items, and never waits for another.
    """
    if mesh is None:
        return function(items)
    count = leading_length(items) or 0
    # The last item is repeated until every device has equally many.
    padded = np.minimum(np.arange(padded_count(count, mesh)), count - 1)
    outputs = jax.shard_map(
        function,
        mesh=mesh,
        in_specs=PartitionSpec(mesh.axis_names),
        out_specs=PartitionSpec(*(None,) * axis, mesh.axis_names),
        check_vma=False,
    )(jax.tree.map(lambda leaf: leaf[padded], items))
    return jax.tree.map(lambda leaf: leaf[(slice(None),) * axis + (slice(count),)], outputs)


def padded_count(count: int, mesh: Mesh | None) -> int:
    """The least multiple of the number of devices that is at least `count`."""
    return count if mesh is None else count + -count % mesh.size
