"""Solving the families, and judging each answer by Clarabel in float64.

`python -m tests.families.judging FIRST_SEED COUNT` prints the table of the manual.
"""

import collections
import sys
import warnings

import cvxpy as cp
import jax
import numpy as np

import randprox_jax as rp
from tests.families.instances import FAMILIES

PROMISE = {np.float32: 1e-3, np.float64: 1e-6}
TIGHT = {"tol_gap_abs": 1e-13, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}
NEVER_INFEASIBLE = {"tol_infeas_abs": 1e-30, "tol_infeas_rel": 1e-30}


class Reference:
    """Clarabel on the data as they were rounded."""

    def __init__(self, family, instance):
        self.family, self.instance = family, instance
        self.data = [np.asarray(own, float) for own in instance.data]
        self.theta, self.change = np.asarray(instance.theta, float), cp.Parameter(value=0.0)
        self.direction = instance.units * np.random.default_rng(0).normal(size=self.theta.shape)
        self.x = instance.shift + instance.basis @ cp.Variable(len(instance.basis))
        value, constraints = self.model(self.x, self.theta + self.change * self.direction)
        self.optimum = self.solved(cp.Problem(cp.Minimize(value), constraints), 0.0)[1]
        # Clarabel's absolute tolerances suit an objective near 1.
        scale = 1 / min(abs(self.optimum), 1)
        self.problem = cp.Problem(cp.Minimize(scale * value), constraints)
        self.solution = self.solved(self.problem, 0.0)[0]
        self.optimum = self.objective(self.solution)

    def model(self, x, theta):
        return self.family.model(x, *self.data, theta)

    def solved(self, problem, change):
        self.change.value = change
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for options in (TIGHT, {}, {"equilibrate_enable": False}, NEVER_INFEASIBLE):
                try:
                    problem.solve(cp.CLARABEL, **options)
                except cp.SolverError:
                    continue
                if self.x.value is not None:
                    return self.x.value, problem.value
        raise AssertionError("Clarabel failed")

    def objective(self, x):
        return self.model(cp.Constant(np.asarray(x, float)), self.theta)[0].value

    def floor(self, dtype):
        """What rounding the solution to this precision does to the objective."""
        signs = np.random.default_rng(0).choice([-1, 1], (4, len(self.solution)))
        rounded = self.solution * (1 + np.finfo(dtype).eps * signs)
        return np.nanmax([abs(self.objective(x) - self.optimum) for x in rounded])

    def slope(self, w, step=1e-3):
        """The derivative of w.x along `direction`; None where differences do not agree on one."""
        ahead, behind = (w @ self.solved(self.problem, t)[0] for t in (step, -step))
        here = w @ self.solution
        right, left = (ahead - here) / step, (here - behind) / step
        # At a vertex they hold nothing but Clarabel's own error.
        is_resolved = abs(right + left) * step > 1e-11 * np.linalg.norm(w * self.solution)
        agree = abs(right - left) <= 2e-3 * abs(right + left)
        return (right + left) / 2 if is_resolved and agree else None


def judged(name, dtype, seeds, size, differentiate=True):
    """The outcome of each seed, as a dictionary of flags and numbers."""
    family = FAMILIES[name]

    def solve(theta, data, w):
        solution = rp.solve(family.problem(*data, theta), throw=False)
        stats = solution.stats
        return w @ solution.x, (solution.x, solution.result, stats.steps, stats.error_estimate)

    run = jax.jit(jax.value_and_grad(solve, has_aux=True) if differentiate else solve)
    for seed in seeds:
        random = np.random.default_rng(seed)
        instance = family.draw(random, size, 1 + (dtype == np.float64))
        data, theta = jax.tree.map(lambda own: np.asarray(own, dtype), instance[:2])
        reference = Reference(family, instance._replace(data=data, theta=theta))
        w = random.normal(size=len(instance.basis)) / np.linalg.norm(instance.basis, axis=1)
        with jax.enable_x64(dtype == np.float64):
            output = jax.tree.map(np.asarray, run(theta, data, w.astype(dtype)))
        (_, (x, result, steps, estimate)), gradient = output if differentiate else (output, None)
        error = abs(reference.objective(x) - reference.optimum)
        allowed = PROMISE[dtype] * abs(reference.optimum) + 8 * reference.floor(dtype)
        outcome = {"seed": seed, "result": rp.Result(int(result)).name, "steps": int(steps)}
        outcome |= {"error": error / allowed, "estimate": estimate / allowed}
        outcome["solved"] = result == rp.Result.converged
        outcome["false"] = outcome["solved"] and not error <= allowed
        if differentiate and outcome["solved"]:
            outcome["finite"] = np.all(np.isfinite(gradient))
            if outcome["finite"] and (slope := reference.slope(w)) is not None:
                length = max(abs(slope), np.linalg.norm(gradient * instance.units))
                outcome["off"] = abs(gradient @ reference.direction - slope) / length
                outcome |= {"compared": True, "wrong": outcome["off"] > 0.02}
        yield outcome


def tally(outcomes):
    counts = collections.Counter()
    for outcome in outcomes:
        flags = ("solved", "false", "finite", "compared", "wrong")
        counts.update({"all": 1} | {flag: int(outcome.get(flag, False)) for flag in flags})
    return counts


def table(first, count):
    for name, family in FAMILIES.items():
        cells = []
        for dtype in (np.float32, np.float64):
            shares = np.array_split(np.arange(first, first + count), len(family.sizes))
            runs = zip(shares, family.sizes, strict=True)
            n = tally(own for seeds, size in runs for own in judged(name, dtype, seeds, size))
            cells += [
                f"{n['solved']} ({n['false']})",
                f"{n['finite']} ({n['wrong']} of {n['compared']})",
            ]
        print("|", name, "|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    table(*map(int, sys.argv[1:]))
