"""How the prox of h is skipped, sampled or compressed."""

from ._base import Randomizer
from ._chain import Chain
from ._compression import Dithering, NaturalCompression, RandK
from ._sampling import Minibatch
from ._skipping import Bernoulli, Identity
from ._weighted import Importance, Independent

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
