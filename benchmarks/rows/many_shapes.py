"""The memory and the memory mappings of a process that never meets a shape twice.

Nearly all of the time is compilation, so problem and method are those with the shortest program.
RANDPROX_SHAPES asks for fewer shapes, in hundreds from 200 on.
"""

import gc
import os

import numpy as np

from ..harness import Figure
from ._fresh import fresh

TITLE = "a fresh process that finds a point in a box, in ever more dimensions"

# What is held may vary by this factor and still be level.
LEVEL = 1.1


def _held():
    import psutil

    gc.collect()
    process = psutil.Process()
    mappings = len(process.memory_maps(grouped=False)) if psutil.LINUX else 1
    return process.memory_info().rss / 2**20, mappings


def _ours(tiny):
    import randprox_jax as rp

    count, every = (2, 1) if tiny else (int(os.environ.get("RANDPROX_SHAPES", "1000")), 100)

    def call():
        held = []
        for size in range(1, count + 1):
            lower = np.arange(1.0, size + 2)
            x = np.asarray(rp.solve(rp.Problem(g=rp.functions.Box(lower, lower + 1)), rp.PDDY()).x)
            assert np.all((lower <= x) & (x <= lower + 1))
            if size % every == 0:
                held.append(_held())
        return np.array(held)

    return call


CONTENDERS = {"randprox-jax": fresh(_ours)}
ONCE = set(CONTENDERS)


def figures(seconds, answers):
    held, _ = answers["randprox-jax"]
    return [Figure("shapes", 100 * len(held))] + [
        figure
        for name, own in zip(("megabytes", "mappings"), held.T, strict=True)
        for figure in (
            Figure(f"{name} after 100 shapes", float(own[0])),
            Figure(f"most {name} later, times that", float(own[1:].max() / own[0]), at_most=LEVEL),
        )
    ]
