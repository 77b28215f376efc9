"""Two numbers that tell arrays apart, but not one array from its copy with other rounding.

They are computed by NumPy from each entry and its index, so they depend neither on how the array is
split nor on JAX. Saves hold them: the formula is part of the format, and must never change.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from ._arrays import Named
from ._team import Team

_CHUNK = 1 << 18
_LARGEST = 1e300


def sketches(arrays: Named, team: Team) -> dict[str, list[float]]:
    """For each array, a signed and irregularly weighted sum of its entries, and their 2-norm."""
    own = {name: _sums(array, team).tolist() for name, array in arrays.items()}
    parts = team.gather(own)
    totals = {name: np.sum([part[name] for part in parts], axis=0) for name in parts[0]}
    return {name: [float(total), math.sqrt(squares)] for name, (total, squares) in totals.items()}


def agree(first: Sequence[float], second: Sequence[float], rtol: float) -> bool:
    """Whether two sketches may be of arrays that differ by at most `rtol` of their norm."""
    allowed = rtol * max(first[1], second[1])
    return all(abs(one - other) <= allowed for one, other in zip(first, second, strict=True))


def irregular(indices: Any, salt: int) -> Any:
    """Numbers of either sign and a size between 1/2 and 3/2, from uint32 indices.

    They are exact in float32, and the same from NumPy and from every version of JAX.
    """
    bits = indices + np.uint32(0x9E3779B9 * (salt + 1) % 2**32)
    for factor in (0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * np.uint32(factor)
    size, sign = (bits >> 16).astype(np.float32), ((bits >> 15) & 1).astype(np.float32)
    return (size / 2**16 + 0.5) * (2 * sign - 1)


def _sums(array: Any, team: Team) -> np.ndarray:
    sums = np.zeros(2)
    for block, corner in _own_blocks(array, team):
        for chunk, starts in _chunks(block, corner):
            sums += _chunk_sums(chunk, starts)
    return sums


def _own_blocks(array: Any, team: Team) -> Iterator[tuple[np.ndarray, list[int]]]:
    """The parts that no other member counts, each with the index of its first entry."""
    if not isinstance(array, jax.Array):
        if team.is_leader:
            yield np.asarray(array), [0] * np.ndim(array)
    elif team.is_leader or not array.is_fully_addressable:
        for shard in array.addressable_shards:
            if shard.replica_id == 0:
                yield np.asarray(shard.data), [part.start or 0 for part in shard.index]


def _chunks(block: np.ndarray, corner: list[int]) -> Iterator[tuple[np.ndarray, list[int]]]:
    if block.size <= _CHUNK:
        yield block, corner
        return
    axis = next(axis for axis, length in enumerate(block.shape) if length > 1)
    half = block.shape[axis] // 2
    first, second = np.split(block, [half], axis)
    yield from _chunks(first, corner)
    yield from _chunks(second, [start + half * (at == axis) for at, start in enumerate(corner)])


def _chunk_sums(chunk: np.ndarray, starts: list[int]) -> tuple[float, float]:
    if np.iscomplexobj(chunk):
        chunk, starts = np.stack([chunk.real, chunk.imag], axis=-1), [*starts, 0]
    # With arcsinh, a bound of 1e30 or infinity does not drown the other entries.
    values = np.nan_to_num(chunk.astype(np.float64), posinf=_LARGEST, neginf=-_LARGEST)
    total = values = np.arcsinh(values)
    for axis, (start, length) in enumerate(zip(starts, chunk.shape, strict=True)):
        indices = np.arange(start, start + length).astype(np.uint32)
        total = np.einsum("i,i...", irregular(indices, axis).astype(np.float64), total)
    return float(total), float(np.sum(values**2))
