"""The work of `Auto` over that of PDDY with the best steps of a grid, on 24 problems.

Work is counted in passes, each one gradient, one product with K and K', and the proxes, until the
same test of optimality holds. The grid has two values of gamma for each power of ten, each with
the longest tau allowed. The search itself is not charged, and one that finds nothing counts as its
step limit. `Auto` is charged for its overhead, and for its factorizations by their multiplications.
Each step of Newton's method counts as a cycle, with a review and a factorization.
"""

import functools

import numpy as np

from ..harness import Figure

TITLE = "Auto against the best fixed steps of a grid search, in work"
RTOL, MOST_STEPS = 1e-6, 50_000
# Between them, these meet each method whose work is counted.
TINY = {("lasso", "mild"), ("logistic regression", "mild"), ("TV denoising", "mild")}


def _problems(tiny):
    """Twelve models, each on mild data and on harder data of the same shape."""
    from randprox_jax import models

    for kind, mixing, spread, weight in (("mild", 0.0, 0.0, 1.0), ("hard", 2.0, 1.0, 5.0)):
        random = np.random.default_rng(0)
        A = random.normal(size=(120, 40)) + mixing * random.normal(size=(120, 1))
        A *= 10 ** random.uniform(-spread, spread, 40)
        b = A @ np.repeat(random.normal(size=8) * [1, 0, 1, 0, 0, 1, 0, 1], 5)
        b = 3 * b / b.std() + random.normal(size=120)
        labels, groups = np.sign(b), np.arange(40).reshape(8, 5)
        overlapping = [range(start, start + 8) for start in range(0, 33, 4)]
        image = np.add.outer(np.arange(24) > 9, np.arange(24) > 14) * 1.0
        image += 0.2 * random.normal(size=image.shape)
        signal = abs(np.linspace(-3, 5, 100)) + 0.3 * random.normal(size=100)
        low_rank = random.normal(size=(16, 2)) @ random.normal(size=(2, 16))
        known, blur = random.random((16, 16)) < 0.6, np.outer([1, 2, 1], [1, 2, 1]) / 16
        room, cost = random.uniform(0.5, 1, 60), random.normal(size=40)
        makers = {
            "lasso": (models.lasso, A, b, weight),
            "fused lasso": (models.fused_lasso, A, b, weight, 5 * weight),
            "overlapping groups": (models.overlapping_group_lasso, A, b, overlapping, 9 * weight),
            "group lasso": (models.group_lasso, A, b, groups, 9 * weight),
            "square-root lasso": (models.square_root_lasso, A, b, weight / 2),
            "logistic regression": (models.logistic_regression, A, labels, 1 / weight),
            "SVM": (models.svm, A, labels, 1 / weight),
            "linear program": (models.linear_program, cost, A[:60], -room, room, (-1, 1)),
            "trend filtering": (models.trend_filtering, signal, weight),
            "TV denoising": (models.tv_denoising, image, weight / 10),
            "TV deblurring": (models.tv_deblurring, image, blur, weight / 50),
            "matrix completion": (models.matrix_completion, low_rank, known, 0.5 / weight),
        }
        for name, (make, *arguments) in makers.items():
            if not tiny or (name, kind) in TINY:
                yield f"{name}, {kind}", make(*arguments)


def _searched(problem):
    import randprox_jax as rp

    L = float(problem.f.smoothness)
    gammas = np.geomspace(1, 1e-5, 11) * 1.9 / L if L else np.geomspace(1e3, 1e-4, 15)
    best = MOST_STEPS
    for gamma in gammas:
        solution = rp.solve(problem, rp.PDDY(gamma=gamma), rtol=RTOL, max_steps=best, throw=False)
        best = int(solution.stats.steps) if solution.success else best
    return best


def _has_newton(solution):
    return "Newton" in solution.method or "interior" in solution.method


def _automatic(problem, **options):
    import jax

    import randprox_jax as rp

    solution = rp.solve(problem, rp.Auto(**options), rtol=RTOL, max_steps=10**6)
    steps, first = int(solution.stats.steps), getattr(solution.state, "first", solution.state)
    newton_steps = (
        int(getattr(solution.state, "second", solution.state).time) if _has_newton(solution) else 0
    )
    cycles = int(first.cycle.number) + 1 if hasattr(first, "cycle") else 0
    overhead = cycles + min(steps / 6, 2 * steps**0.5) + 3 * newton_steps
    cycles = cycles * ("factorized" in solution.method) + newton_steps
    if not cycles:
        # Scaling and the bound on the norm take about as much as PDDY's own bound does.
        return steps + overhead
    unknowns, rows, numbers = (
        sum(leaf.size for leaf in jax.tree.leaves(part))
        for part in (problem.like, problem.dual_like, (problem.f, problem.K))
    )
    one_pass = 2 * numbers + 10 * (unknowns + rows)
    factorization = unknowns**2 * (rows + 2 * unknowns)
    return (steps + overhead) * (1 + 2 * unknowns**2 / one_pass) + cycles * factorization / one_pass


def _contender(work, tiny):
    problems = dict(_problems(tiny))
    return lambda: {name: work(problem) for name, problem in problems.items()}


CONTENDERS = {
    "Auto": functools.partial(_contender, _automatic),
    "Auto(factorize=False)": functools.partial(
        _contender, functools.partial(_automatic, factorize=False)
    ),
    "grid search": functools.partial(_contender, _searched),
}
ONCE = set(CONTENDERS)


def figures(seconds, answers):
    *ours, grid = answers.items()
    means, each = [], []
    for solver, work in ours:
        ratios = {name: work[name] / best for name, best in grid[1].items()}
        mean = np.exp(np.mean(np.log(list(ratios.values()))))
        means.append(Figure(f"{solver}: work over the grid's, geometric mean", mean, at_most=2))
        each += [Figure(f"{solver}: {name}", ratio) for name, ratio in ratios.items()]
    return means + each
