"""How the prox of h is skipped, sampled or compressed."""

from ._base import Randomizer
from ._sampling import Minibatch
from ._skipping import Bernoulli, Identity

__all__ = ["Bernoulli", "Identity", "Minibatch", "Randomizer"]
