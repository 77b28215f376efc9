"""Checking that a method contracts as its theorem says, and running experiments in batches."""

from ._check import check
from ._curves import Curves
from ._exact_rate import exact_rate
from ._report import Report
from ._runs import Runs
from ._sweep import compare, sweep

__all__ = ["Curves", "Report", "Runs", "check", "compare", "exact_rate", "sweep"]
