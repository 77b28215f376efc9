"""Making a mesh, putting each process's own data on it, and reading results back."""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import numpy as np
import scipy.sparse
from jax.experimental import multihost_utils
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, ArrayLike, Bool, PyTree

from .._core.checks import require_count
from .._core.devices import AXIS, automatic, on_host
from .._core.dtypes import as_inexact
from .._core.shapes import describe, leading_length
from ..operators import SplitSparse, Triples

Tree = TypeVar("Tree")


def mesh(devices: int | None = None) -> Mesh:
    """A line of devices, in the order of their processes.

    Args:
        devices: how many to take from each process; by default all.
    """
    most = jax.local_device_count()
    count = most if devices is None else require_count("devices", devices)
    if count > most:
        raise ValueError(
            f"{count} devices were asked for, but this process has {most}. "
            f"For more CPU devices, set JAX_NUM_CPU_DEVICES={count} before JAX starts."
        )
    line = [own for at in range(jax.process_count()) for own in jax.local_devices(at)[:count]]
    return Mesh(np.array(line), (AXIS,), (AxisType.Auto,))


def shard(data: PyTree, mesh: Mesh) -> PyTree:
    """The data of all processes, joined along the leading axis and split over the mesh.

    Every process calls this with its own part, which never leaves it.

    Args:
        data: an array or a pytree of them. The leading axis holds this process's clients, rows or
            terms: equally many for each of its devices. A SciPy sparse matrix becomes an operator.
        mesh: a mesh with one axis.
    """
    sharding = _along(mesh)

    def place(own: Any) -> Array | SplitSparse:
        own = own if scipy.sparse.issparse(own) else np.asarray(own)
        _require_same_everywhere("shard: the shape of an array", own.shape)
        _require_even(own.shape, mesh)
        if scipy.sparse.issparse(own):
            return _shard_sparse(own, mesh)
        return jax.make_array_from_process_local_data(sharding, own)

    return jax.tree.map(place, data)


def shard_clients(
    clients: Sequence[PyTree[ArrayLike]], mesh: Mesh | None = None
) -> tuple[PyTree[Array], Bool[Array, "clients examples"]]:
    """The data of clients with different numbers of examples, stacked and split over the mesh.

    Args:
        clients: for each of this process's clients, arrays with its examples along the leading
            axis, such as a pair (A, labels).
        mesh: a mesh with one axis. Without one, this process's clients stay on one device.

    Returns:
        The arrays, shaped (clients, examples, ...), and a mask that is true for real examples. A
        client is filled up with repeats of its own examples, so multiply each loss by the mask.
    """
    clients = [jax.tree.map(_as_dense, client) for client in clients]
    counts = [leading_length(client) or 0 for client in clients]
    if not counts or 0 in counts:
        came = f"shape {describe(clients[counts.index(0)])}" if counts else "no client"
        raise ValueError(f"A client needs arrays with one nonempty leading axis, got {came}")
    longest = max(counts) if mesh is None else int(_from_all(max(counts)).max())

    def stack(*arrays: np.ndarray) -> np.ndarray:
        if len(shapes := {array.shape[1:] for array in arrays}) > 1:
            raise ValueError(f"The examples of all clients must have one shape, got {shapes}")
        return np.stack([np.resize(array, (longest, *array.shape[1:])) for array in arrays])

    is_real = np.arange(longest) < np.array(counts)[:, None]
    stacked = jax.tree.map(stack, *clients), is_real
    return jax.device_put(stacked) if mesh is None else shard(stacked, mesh)


def gather(arrays: Tree) -> Tree:
    """The arrays of a pytree, whole and as NumPy arrays. Every process must call this."""
    return jax.tree.map(lambda leaf: on_host(leaf) if isinstance(leaf, jax.Array) else leaf, arrays)


def _shard_sparse(own: Any, mesh: Mesh) -> SplitSparse:
    own, devices = scipy.sparse.csr_array(own, copy=True), len(mesh.local_devices)
    own.sum_duplicates()
    height = own.shape[0] // devices
    room = int(_from_all(np.diff(own.indptr[::height]).max()).max(initial=1))
    parts = shard(Triples.in_parts(own, devices, room), mesh)
    parts = parts._replace(values=as_inexact(parts.values))
    return SplitSparse(parts, (height * mesh.size, own.shape[1]))


def _along(mesh: Mesh) -> NamedSharding:
    if not isinstance(mesh, Mesh) or len(mesh.axis_names) != 1:
        raise ValueError(f"mesh must have one axis, as `rp.distributed.mesh()`, got {mesh!r:.80}")
    return NamedSharding(automatic(mesh), PartitionSpec(*mesh.axis_names))


def _as_dense(array: Any) -> np.ndarray:
    return array.toarray() if scipy.sparse.issparse(array) else np.asarray(array)


def _from_all(numbers: ArrayLike | tuple[int, ...]) -> np.ndarray:
    """These numbers from every process, along a new leading axis."""
    own = np.asarray(numbers, np.int32)
    return own[None] if jax.process_count() == 1 else multihost_utils.process_allgather(own)


def _require_same_everywhere(name: str, shape: tuple[int, ...]) -> None:
    # Processes that disagree would otherwise compile different programs, and hang or crash.
    room = int(_from_all(len(shape)).max()) + 1
    rows = _from_all(shape + (-1,) * (room - len(shape)))
    if (rows != rows[0]).any():
        shapes = [tuple(row[row >= 0].tolist()) for row in rows]
        raise ValueError(f"{name} must be the same in every process, got {shapes}")


def _require_even(shape: tuple[int, ...], mesh: Mesh) -> None:
    devices = len(mesh.local_devices)
    if not shape or not shape[0] or shape[0] % devices:
        raise ValueError(
            f"An array of shape {shape} cannot be split evenly over the {devices} devices of this "
            "process. Use fewer devices, or add rows that count for nothing."
        )
