"""The method that `solve` uses when it is given none: a table of rules, and no recurrence."""

from ._solver import Auto

__all__ = ["Auto"]
