"""What is solved."""

from ._blocks import Blocks
from ._merging import Groups, like_terms, merged, parted
from ._problem import Problem

__all__ = ["Blocks", "Groups", "Problem", "like_terms", "merged", "parted"]
