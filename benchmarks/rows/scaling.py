"""How the time of a pass and the memory of a solve grow with the data.

A pass is a step of one of `Auto`'s first-order methods, with its share of the checks. Its time is
the median difference between a solve and one of no steps just before it. Memory is the compiler's
account of the whole solve, with its data and its set-up: that of the process would hide the growth
behind what JAX itself takes.
"""

import statistics
import time
from functools import partial
from itertools import pairwise

import numpy as np

from ..harness import Figure
from . import tv_denoising

TITLE = "time per pass and peak memory at 1, 10 and 100 times the size"
FACTORS, MOST_GROWTH, PASSES = (1, 10, 100), 12, 60
# The share of the smallest weight at which a lasso's solution is zero.
SPARSITY = 0.5


def dense(size, random):
    """A lasso with 10,000 x 2000 entries at size 100."""
    A = random.normal(size=(int(1000 * size**0.5), int(200 * size**0.5)))
    return *lasso(A, random), 2 * A.nbytes


def sparse(size, random):
    """A lasso with 20 nonzeros in each of 200,000 rows, and 40,000 columns, at size 100."""
    from scipy.sparse import csr_array

    rows, columns = int(2000 * size), int(400 * size)
    positions = random.integers(columns, size=20 * rows, dtype=np.int32)
    starts = np.arange(0, positions.size + 1, 20, dtype=np.int32)
    A = csr_array((random.normal(size=positions.size), positions, starts), (rows, columns))
    return *lasso(A, random), 2 * (A.data.nbytes + A.indices.nbytes)


def lasso(A, random):
    import randprox_jax as rp
    from randprox_jax.solvers import deterministic_method

    class FirstOrder(rp.Solver):
        """`Auto` gives the wider ones working sets, whose step is a whole smaller solve."""

        def bind(self, problem):
            return deterministic_method(problem, False)

    b = random.normal(size=A.shape[0])
    weight = SPARSITY * abs(b @ A).max()

    def gap(x, _):
        residual = b - A @ x
        u = residual * min(1, weight / abs(residual @ A).max())
        return (residual @ residual / 2 + weight * abs(x).sum()) / (b @ u - u @ u / 2) - 1

    return rp.models.lasso(A, b, weight), FirstOrder(), gap


def stencil(size, random):
    """TV denoising of 1400 x 1400 pixels at size 100. A step reads four images and writes three."""
    import randprox_jax as rp

    side = int(140 * size**0.5)
    squares = np.indices((side, side)) // 20
    image = squares.sum(0) % 2 + tv_denoising.NOISE * random.normal(size=(side, side))

    def gap(x, u):
        return tv_denoising.objective(x, image) / tv_denoising.dual_objective(u, image) - 1

    problem = rp.models.tv_denoising(image, tv_denoising.WEIGHT)
    return problem, rp.Auto(factorize=False), gap, 7 * image.nbytes


class Case:
    """One problem at one size, and how many pairs of solves each measurement adds."""

    def __init__(self, make, size, pairs):
        import jax

        import randprox_jax as rp

        @jax.jit
        def solve(problem, steps):
            solution = rp.solve(problem, solver, rtol=0, max_steps=steps, throw=False)
            return solution.x, solution.u, solution.stats.steps

        self.problem, solver, self.gap, self.traffic = make(size, np.random.default_rng(0))
        self.solve = solve.lower(self.problem, PASSES).compile()
        memory = self.solve.memory_analysis()
        parts = ("argument", "temp", "output")
        self.memory = sum(getattr(memory, f"{part}_size_in_bytes") for part in parts)
        self.pairs, self.set_ups, self.passes = pairs, [], []
        self.timed(0)  # The first call also pays for fresh memory.

    def timed(self, steps):
        start = time.perf_counter()
        x, u, taken = self.solve(self.problem, steps)
        assert taken == steps
        return time.perf_counter() - start, np.asarray(x), np.asarray(u)

    def measure(self):
        for _ in range(self.pairs):
            set_up, _, _ = self.timed(0)
            seconds, x, u = self.timed(PASSES)
            self.set_ups.append(set_up)
            self.passes.append((seconds - set_up) / PASSES)
        return {
            "pass": statistics.median(self.passes),
            "set-up": statistics.median(self.set_ups),
            "memory": self.memory,
            "traffic": self.traffic,
            "gap": self.gap(x, u),
        }


def growing(make, tiny):
    # Short solves are the noisiest, so every size gets about the same time.
    pairs = {0.1: 1} if tiny else {size: max(FACTORS) // size for size in FACTORS}
    cases = [Case(make, size, count) for size, count in pairs.items()]
    return lambda: [case.measure() for case in cases]


def bandwidth(tiny):
    """Reading and writing an array that is far larger than the caches, in place."""
    import jax

    data = [jax.numpy.ones(1 << (10 if tiny else 25))]
    double = jax.jit(lambda x: 2 * x, donate_argnums=0)

    def run():
        data[0] = double(data[0]).block_until_ready()
        return 2 * data[0].nbytes

    return run


KINDS = {"dense": dense, "sparse": sparse, "stencil": stencil}
CONTENDERS = {name: partial(growing, make) for name, make in KINDS.items()}
CONTENDERS["bandwidth"] = bandwidth


def figures(seconds, answers):
    most = answers["bandwidth"] / seconds["bandwidth"]
    found = [Figure("memory bandwidth, GB/s", most / 1e9)]
    for kind in KINDS:
        cases = dict(zip(FACTORS, answers[kind], strict=False))
        for factor, case in cases.items():
            assert abs(case["gap"]) < 1e-3, (kind, factor, case)
            found += [
                Figure(f"{kind} x{factor}: ms per pass", 1e3 * case["pass"]),
                Figure(f"{kind} x{factor}: peak MB", case["memory"] / 2**20),
            ]
        for (low, small), (high, large) in pairwise(cases.items()):
            assert min(small["pass"], large["pass"]) > 0, f"noise hides the time of a {kind} pass"
            name = f"{kind}, x{low} to x{high}: growth of"
            found += [
                Figure(f"{name} {label}", large[key] / small[key], at_most=MOST_GROWTH)
                for label, key in (("time per pass", "pass"), ("peak memory", "memory"))
            ]
        found += [
            Figure(f"{kind}, largest: share of bandwidth", case["traffic"] / case["pass"] / most),
            Figure(f"{kind}, largest: set-up in passes", case["set-up"] / case["pass"]),
        ]
    return found
