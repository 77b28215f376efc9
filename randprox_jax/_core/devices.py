"""Finding the devices that hold some arrays, and keeping work beside its data."""

import math
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

Tree = TypeVar("Tree")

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
        for leaf in jax.tree.leaves(arrays):
            if not isinstance(leaf, jax.Array):
                continue
            mesh = jax.typeof(leaf).sharding.mesh
            axes = [axis for axis in mesh.auto_axes if mesh.shape[axis] > 1]
            axes = [AXIS] if AXIS in axes else axes
            if len(axes) == 1 and length % mesh.shape[axes[0]] == 0:
                return cls(mesh, axes[0])
        return None

    @property
    def size(self) -> int:
        """The number of devices along the axis."""
        return self.mesh.shape[self.axis]

    @property
    def spec(self) -> PartitionSpec:
        return PartitionSpec(self.axis)

    def split(self, arrays: Tree) -> Tree:
        """The arrays, each device holding its share of their leading axis."""
        return jax.lax.with_sharding_constraint(arrays, NamedSharding(self.mesh, self.spec))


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
    with jax.ensure_compile_time_eval():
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
