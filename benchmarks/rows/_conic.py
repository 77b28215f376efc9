"""Clarabel, PIQP and OSQP on a `Program`. Each call converts, sets up and solves from cold."""

import numpy as np
import scipy.sparse


def _hessian(program):
    n = len(program.q)
    P = scipy.sparse.csc_matrix((n, n)) if program.P is None else program.P
    return scipy.sparse.csc_matrix(scipy.sparse.triu(P))


def _with_bounds(program):
    """All constraints as rows, without those that are free."""
    A = scipy.sparse.vstack([program.A, scipy.sparse.eye_array(len(program.q))], "csr")
    lower, upper = (np.r_[pair] for pair in zip(program[3:5], program.bounds, strict=True))
    binds = np.isfinite(lower) | np.isfinite(upper)
    return A[binds], lower[binds], upper[binds]


def clarabel(program, tolerance):
    import clarabel

    A, lower, upper = _with_bounds(program)
    is_equal = lower == upper
    below, above = (np.isfinite(side) & ~is_equal for side in (upper, lower))
    rows = scipy.sparse.csc_matrix(scipy.sparse.vstack([A[is_equal], A[below], -A[above]]))
    sides, equations = np.r_[upper[is_equal], upper[below], -lower[above]], int(is_equal.sum())
    cones = [clarabel.ZeroConeT(equations), clarabel.NonnegativeConeT(len(sides) - equations)]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tolerance
    solver = clarabel.DefaultSolver(_hessian(program), program.q, rows, sides, cones, settings)
    return np.array(solver.solve().x)


def piqp(program, tolerance):
    import piqp

    _, q, A, lower, upper, bounds, _ = program
    is_equal, solver = lower == upper, piqp.SparseSolver()
    is_other = ~is_equal & (np.isfinite(lower) | np.isfinite(upper))
    for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
        setattr(solver.settings, name, tolerance)
    E, G = (scipy.sparse.csc_matrix(A[rows]) for rows in (is_equal, is_other))
    solver.setup(
        _hessian(program), q, E, upper[is_equal], G, lower[is_other], upper[is_other], *bounds
    )
    solver.solve()
    return np.array(solver.result.x)


def osqp(program, tolerance, seconds=1e3):
    import osqp

    A, lower, upper = _with_bounds(program)
    options = {"eps_abs": tolerance, "eps_rel": tolerance, "time_limit": seconds, "verbose": False}
    solver, A = osqp.OSQP(), scipy.sparse.csc_matrix(A)
    solver.setup(_hessian(program), program.q, A, lower, upper, max_iter=10**6, **options)
    return np.array(solver.solve(raise_error=False).x, float)
