"""Checking that a method contracts as its theorem says, and running experiments in batches."""

from ._check import check
from ._curves import Curves
from ._report import Report
from ._runs import Runs
from ._sweep import sweep

__all__ = ["Curves", "Report", "Runs", "check", "sweep"]
