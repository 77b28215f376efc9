"""The memory of a sparse lasso with a million columns and ten million entries.

It is how far the process grows from reading the SciPy matrix to the answer. The runtime's own is
what it holds just before, with the solve compiled and every free page given back to the system.
"""

import ctypes
import gc
import platform
from pathlib import Path

import numpy as np

from ..harness import Figure, MissingDataError

TITLE = "sparse lasso, 100,000 x 1,000,000 with 10,000,000 entries"
GAP, SHARE, ENTRIES_PER_ROW = 1e-6, 0.1, 100


def data(rows):
    from scipy.sparse import csr_array

    random, count = np.random.default_rng(0), rows * ENTRIES_PER_ROW
    # One entry in each stretch of columns keeps a row sorted, without a copy.
    stretch = 10 * rows // ENTRIES_PER_ROW
    positions = random.integers(stretch, size=(rows, ENTRIES_PER_ROW), dtype=np.int32)
    positions += np.arange(ENTRIES_PER_ROW, dtype=np.int32) * stretch
    starts = np.arange(0, count + 1, ENTRIES_PER_ROW, dtype=np.int32)
    A = csr_array((random.normal(size=count), positions.ravel(), starts), (rows, 10 * rows))
    b = A @ (random.normal(size=10 * rows) * (random.random(10 * rows) < 0.002))
    b += random.normal(size=rows) / 10
    return A, b, SHARE * abs(b @ A).max()


def _bytes(field):
    return 1024 * int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0])


def ours(tiny):
    import randprox_jax as rp

    if platform.libc_ver()[0] != "glibc":
        raise MissingDataError("Memory is read from Linux and glibc")
    A, b, weight = data(100 if tiny else 100_000)

    def run():
        gc.collect()
        ctypes.CDLL(None).malloc_trim(0)
        if not tiny:
            # This resets the peak.
            Path("/proc/self/clear_refs").write_text("5")
        before = _bytes("VmRSS")
        x = np.array(rp.solve(rp.models.lasso(A, b, weight)).x)
        growth, residual = _bytes("VmHWM") - before, b - A @ x
        u = residual * min(1, weight / abs(residual @ A).max())
        gap = (residual @ residual / 2 + weight * abs(x).sum()) / (b @ u - u @ u / 2) - 1
        return gap, growth / (A.data.nbytes + A.indices.nbytes)

    return run


CONTENDERS = {"randprox-jax": ours}


def figures(seconds, answers):
    gap, growth = answers["randprox-jax"]
    assert gap < GAP, gap
    return [Figure("memory beside the runtime's, over that of the data", growth, at_most=4)]
