"""Rows whose contenders solve several problems in one call, each timed by itself."""

import collections
import time

import numpy as np

from ..comparison import Calls


def timed_one_by_one(solves):
    """For name -> solve(), a call that answers name -> (x, the seconds of every call so far)."""
    times = collections.defaultdict(Calls)

    def run():
        answers = {}
        for name, solve in solves.items():
            start = time.perf_counter()
            x = np.asarray(solve())
            times[name].append(time.perf_counter() - start)
            answers[name] = x, times[name]
        return answers

    return run


def warm(times):
    """The median of the calls after the first, if there are any."""
    return np.median(times[1:] or times)
