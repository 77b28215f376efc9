"""Randomly activated Douglas-Rachford splitting (Combettes and Madariaga)."""

from ._solver import ActivatedDouglasRachford

__all__ = ["ActivatedDouglasRachford"]
