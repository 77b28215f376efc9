"""Checking that a method contracts as its theorem says, and running experiments in batches."""

from ._check import check
from ._report import Report
from ._runs import Runs

__all__ = ["Report", "Runs", "check"]
