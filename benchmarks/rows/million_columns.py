"""The memory of a sparse lasso with a million columns and ten million entries.

It is what the process holds at its peak, from reading the SciPy matrix to the answer, less the
runtime's own: what a process holds that has that matrix and solves a lasso of a hundredth the size.
"""

import gc
from functools import partial

import numpy as np

from ..harness import Figure, peak_memory

TITLE = "sparse lasso, 100,000 x 1,000,000 with 10,000,000 entries"
GAP, SHARE, ENTRIES_PER_ROW = 1e-6, 0.1, 100
ONCE = ("the runtime",)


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


def prepare(is_whole, tiny):
    import randprox_jax as rp

    rows = 100 if tiny else 100_000
    whole = data(rows)
    A, b, weight = whole if is_whole or tiny else data(rows // 100)

    def run():
        gc.collect()
        x = np.asarray(rp.solve(rp.models.lasso(A, b, weight)).x)
        peak, residual = peak_memory(), b - A @ x
        u = residual * min(1, weight / abs(residual @ A).max())
        gap = (residual @ residual / 2 + weight * abs(x).sum()) / (b @ u - u @ u / 2) - 1
        return gap, peak, (whole[0].data.nbytes + whole[0].indices.nbytes) / 2**20

    return run


CONTENDERS = {"the lasso": partial(prepare, True), "the runtime": partial(prepare, False)}


def figures(seconds, answers):
    (gap, peak, size), (_, own, _) = answers.values()
    assert gap < GAP, gap
    return [
        Figure(
            "memory beside the runtime's, over that of the data", (peak - own) / size, at_most=4
        ),
        Figure("seconds", seconds["the lasso"]),
    ]
