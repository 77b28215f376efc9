"""How the prox of h is skipped, sampled or compressed."""

from ._base import (
    Randomizer,
    Selection as Selection,
    is_flags as is_flags,
    require_randomizer as require_randomizer,
)
from ._chain import Chain
from ._compression import Dithering, NaturalCompression, RandK
from ._sampling import Minibatch
from ._shared import (
    Shared as Shared,
    compressed_size as compressed_size,
    message_size as message_size,
    model_blocks as model_blocks,
)
from ._skipping import Bernoulli, Identity
from ._weighted import Importance, Independent, conjugate_convexities as conjugate_convexities

__all__ = [
    "Bernoulli",
    "Chain",
    "Dithering",
    "Identity",
    "Importance",
    "Independent",
    "Minibatch",
    "NaturalCompression",
    "RandK",
    "Randomizer",
]
