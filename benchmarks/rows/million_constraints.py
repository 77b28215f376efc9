"""The memory of a whole solve with a million constraints, by the compiler's own account."""

from functools import partial

import numpy as np

from ..harness import Figure

TITLE = "a million equality constraints, d = 50"
COLUMNS = 50
# A copy of the data would count as 50 vectors.
MOST_VECTORS = 16


def ours(multipliers, tiny):
    import jax

    import randprox_jax as rp
    from randprox_jax import functions as fn

    rows = 10_000 if tiny else 1_000_000
    random = np.random.default_rng(0)
    A, answer = jax.device_put(random.normal(size=(rows, COLUMNS))), random.normal(size=COLUMNS)
    b, key = A @ answer, jax.random.key(0)
    solver = rp.SDM(multipliers=multipliers)

    def solve(A, b, key):
        problem = rp.Problem(f=fn.SquaredNorm(), g=fn.L1Norm(0.1), h=fn.Point(b), K=A)
        return rp.solve(problem, solver, key=key, throw=False)

    compiled = jax.jit(solve).lower(A, b, key).compile()
    memory = compiled.memory_analysis()
    beyond_data = memory.temp_size_in_bytes + memory.output_size_in_bytes

    def run():
        solution = compiled(A, b, key)
        return {
            "success": bool(solution.success),
            "error": float(np.linalg.norm(solution.x - answer) / np.linalg.norm(answer)),
            "vectors": beyond_data / (8 * (rows + COLUMNS)),
            "state": sum(leaf.size for leaf in jax.tree.leaves(solution.state)),
        }

    return run


CONTENDERS = {"with multipliers": partial(ours, True), "table-free": partial(ours, False)}


def figures(seconds, answers):
    assert all(answer["success"] and answer["error"] < 1e-6 for answer in answers.values())
    vectors = [
        Figure(f"{name}: vectors of m + d beyond the data", answer["vectors"], at_most=MOST_VECTORS)
        for name, answer in answers.items()
    ]
    state = answers["table-free"]["state"]
    return [*vectors, Figure("table-free: numbers in the state", state, at_most=2 * COLUMNS)]
