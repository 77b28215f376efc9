"""Finding the devices that hold some arrays, and keeping work beside its data."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from .concrete import staying_concrete

AXIS = "shards"


class Layout(NamedTuple):
    """The axis of a mesh along which leading axes are split."""

    mesh: AbstractMesh
    axis: str

    @classmethod
    def of(cls, arrays: PyTree, length: int) -> "Layout | None":
        """How to split `length` items over the devices of these arrays; None if they have one.

        A traced array tells its mesh, but not how it is split. So the axis is the only one that
        has several devices, or else the one that `rp.distributed.mesh` would name.
        """
        for mesh in _meshes(arrays):
            axes = _wide_axes(mesh)
            axes = [AXIS] if AXIS in axes else axes
            if len(axes) == 1 and length % mesh.shape[axes[0]] == 0:
                return cls(mesh, axes[0])
        return None

    @property
    def size(self) -> int:
        """The number of devices along the axis."""
        return self.mesh.shape[self.axis]

    def map(self, function: Callable[..., PyTree], *arrays: PyTree) -> PyTree:
        """The function on each device's share of the arrays. Scalars are the same on all."""

        def specs(arrays: PyTree) -> PyTree:
            return jax.tree.map(lambda a: PartitionSpec(*(self.axis,)[: a.ndim]), arrays)

        def run(outputs: PyTree) -> Callable[..., PyTree]:
            options: dict[str, Any] = {"mesh": self.mesh, "axis_names": {self.axis}}
            return jax.shard_map(
                function, in_specs=specs(arrays), out_specs=outputs, check_vma=False, **options
            )

        shapes = jax.eval_shape(run(PartitionSpec()), *arrays)
        return jax.jit(run(specs(shapes)))(*arrays)


def is_spread(arrays: PyTree) -> bool:
    """Whether some of these arrays, traced or not, lie on a mesh of several devices."""
    return any(_wide_axes(mesh) for mesh in _meshes(arrays))


def platform_of(arrays: PyTree) -> str:
    """Where these arrays will be worked on, as far as is known: "cpu", "gpu" or "tpu"."""
    for leaf in jax.tree.leaves(arrays):
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed:
            return next(iter(leaf.devices())).platform
    device = jax.default_device.value or jax.default_backend()
    return getattr(device, "platform", device)


def _meshes(arrays: PyTree) -> Iterator[AbstractMesh]:
    leaves = (leaf for leaf in jax.tree.leaves(arrays) if isinstance(leaf, jax.Array))
    return (jax.typeof(leaf).sharding.mesh for leaf in leaves)


def _wide_axes(mesh: AbstractMesh) -> list[str]:
    return [axis for axis in mesh.auto_axes if mesh.shape[axis] > 1]


def on_host(array: Any) -> np.ndarray:
    """The whole array in NumPy. If other processes hold parts of it, they must all call this."""
    if is_at_hand(array):
        return np.asarray(array)
    return multihost_utils.process_allgather(array, tiled=True)


def is_at_hand(array: Any) -> bool:
    """Whether this process holds every entry of a concrete array."""
    is_local = not isinstance(array, jax.Array) or array.is_fully_addressable
    return is_local or array.is_fully_replicated


def holds_everywhere(flags: Any) -> bool:
    """Whether all of some concrete flags are true, in whichever process they lie."""
    with staying_concrete():
        return bool(np.all(np.asarray(flags)) if is_at_hand(flags) else flags.all())


def automatic(mesh: Mesh) -> Mesh:
    """The same devices, with the layout of results left to the compiler."""
    return Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))


def with_automatic_axes(array: Any) -> Any:
    """The array where it is, on a mesh without the explicit axes that `jax.make_mesh` gives."""
    if not isinstance(array, jax.Array):
        return array
    stated = jax.typeof(array).sharding
    if not stated.mesh.explicit_axes:
        return array
    if not isinstance(array, jax.core.Tracer) and jax.sharding.get_abstract_mesh().empty:
        own: Any = array.sharding
        return jax.device_put(array, NamedSharding(automatic(own.mesh), own.spec))
    if math.prod(stated.shard_shape(array.shape)) == array.size:
        return array
    raise ValueError(
        f"An array of type {jax.typeof(array)} is split along an explicit mesh axis, which cannot "
        "be solved under `jit` or `jax.set_mesh`. Make the mesh with `rp.distributed.mesh()`, or "
        "give `jax.make_mesh` axis_types of `jax.sharding.AxisType.Auto`."
    )
