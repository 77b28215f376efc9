"""The processes that share some arrays, and must therefore decide everything alike."""

import json
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import PyTree

from ._settings import CheckpointError


class Team(NamedTuple):
    """All processes, or this one alone. Its members must call each method together."""

    is_alone: bool

    @classmethod
    def holding(cls, arrays: PyTree) -> "Team":
        leaves = (leaf for leaf in jax.tree.leaves(arrays) if isinstance(leaf, jax.Array))
        return cls(all(leaf.is_fully_addressable for leaf in leaves))

    @property
    def is_leader(self) -> bool:
        return self.is_alone or jax.process_index() == 0

    def gather(self, value: Any) -> list[Any]:
        """The value of each member, the leader's first, as JSON carries it."""
        text = json.dumps(value).encode()
        if self.is_alone:
            return [json.loads(text)]
        longest = int(multihost_utils.process_allgather(np.int32(len(text))).max())
        # Each length is a program to compile, so there are only a few.
        padded = text.ljust(max(256, 1 << longest.bit_length()))
        texts = multihost_utils.process_allgather(np.frombuffer(padded, np.uint8))
        return [json.loads(row.tobytes()) for row in texts]

    def lead(self, action: Callable[[], Any]) -> Any:
        """What the action returns in the leader. If it is refused there, every member raises."""
        if self.is_alone:
            return action()
        value = refusal = None
        try:
            value = action() if self.is_leader else None
        except CheckpointError as error:
            refusal = str(error)
        value, refusal = self.gather((value, refusal))[0]
        if refusal is not None:
            raise CheckpointError(refusal)
        return value
