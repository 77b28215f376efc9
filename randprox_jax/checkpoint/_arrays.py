"""Pytrees as named arrays, and those as files that Orbax writes."""

import glob
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any, TypeAlias
from urllib.parse import quote

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._core.devices import is_at_hand
from .._core.extras import import_extra
from ._settings import CheckpointError
from ._team import Team

Named: TypeAlias = Mapping[str, Any]


def orbax() -> ModuleType:
    return import_extra("orbax.checkpoint", "checkpoint")


def require_writer(team: Team) -> None:
    """Raise unless `write` can work."""
    orbax()
    # In any other process, Orbax would silently leave out arrays that are held whole.
    if team.is_alone and jax.process_index() != 0:
        raise CheckpointError(
            f"Process {jax.process_index()} cannot save a computation that is only its own. Place "
            "the data on all processes with `rp.distributed.shard`, or save in process 0 alone."
        )


def named(tree: PyTree) -> dict[str, Any]:
    """The leaves by their paths, such as "stats.steps"; no class name or position of a field."""

    def part(key: Any) -> str:
        return quote(jax.tree_util.keystr((key,), simple=True), safe="").replace(".", "%2E")

    return {".".join(map(part, path)): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def kinds(tree: PyTree) -> dict[str, str]:
    """The dtype and shape of each leaf, such as "float32[3, 2]", by its path."""
    return {name: f"{leaf.dtype}{list(leaf.shape)}" for name, leaf in named(tree).items()}


def write(folder: Path, tree: PyTree[Array], team: Team) -> None:
    """Store the arrays in a new folder. Each process writes the parts that only it holds."""
    # Orbax cannot store an empty array, and there is nothing in one to store.
    arrays = {name: _plain(leaf) for name, leaf in named(tree).items() if leaf.size}
    arrays = {name: np.asarray(own) if is_at_hand(own) else own for name, own in arrays.items()}
    # Orbax joins the parts of its database by a pattern that holds the path. Where that path has
    # brackets, it finds none and leaves a save that cannot be read; so each array gets a folder.
    with _checkpointer(team, use_ocdbt=not glob.has_magic(str(folder))) as checkpointer:
        checkpointer.save(folder, args=orbax().args.PyTreeSave(arrays))


def forget_location(folder: Path) -> None:
    """Clear the absolute path from Orbax's mark of success: a save may be moved or passed on."""
    if (mark := folder / "commit_success.txt").exists():
        mark.write_text("Committed.\n")


def read(folder: Path, like: PyTree, team: Team) -> PyTree:
    """The stored arrays with the paths of `like`, each placed as its leaf there is."""
    ocp, models = orbax(), named(like)

    def request(model: Any) -> Any:
        if is_at_hand(model):
            return ocp.RestoreArgs(restore_type=np.ndarray)
        return ocp.ArrayRestoreArgs(sharding=model.sharding, global_shape=model.shape)

    requests = {name: request(_plain(model)) for name, model in models.items() if model.size}
    arguments = ocp.args.PyTreeRestore(dict.fromkeys(requests, 0), requests, partial_restore=True)
    with _checkpointer(team) as checkpointer:
        stored = checkpointer.restore(folder, args=arguments)
    leaves = [_placed(stored[name], own) if own.size else own for name, own in models.items()]
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def _checkpointer(team: Team, use_ocdbt: bool = True) -> Any:
    ocp = orbax()
    options = ocp.options.MultiprocessingOptions(active_processes={0} if team.is_alone else None)
    handler = ocp.PyTreeCheckpointHandler(use_ocdbt=use_ocdbt, multiprocessing_options=options)
    return ocp.Checkpointer(handler, multiprocessing_options=options)


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _plain(leaf: Any) -> Any:
    return jax.random.key_data(leaf) if _is_key(leaf) else leaf


def _placed(value: Any, model: Any) -> Any:
    if _is_key(model):
        data = _placed(value, _plain(model))
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(model))
    if not isinstance(model, jax.Array) or isinstance(value, jax.Array):
        return value
    if not model.committed:
        return jax.device_put(value)
    return jax.make_array_from_callback(model.shape, model.sharding, lambda at: value[at])
