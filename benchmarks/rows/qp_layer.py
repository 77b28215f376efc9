"""A batch of small dense QPs and the gradient in all their data, against Moreau and qpax."""

from functools import partial

import numpy as np

from ..harness import Figure

TITLE = "128 dense QPs of 30 unknowns, 50 inequalities and 5 equations, value and gradient"

# The relative error that the gradient of any member may have.
ACCURACY = {"float64": 1e-4, "float32": 2e-2}


def _data(tiny):
    """P, q, A and b for x'Px / 2 + q.x, with Ax = b in the first rows and Ax <= b in the rest."""
    count, n, equations, inequalities = (3, 4, 1, 6) if tiny else (128, 30, 5, 50)
    random = np.random.default_rng(0)
    B, A = (random.normal(size=(count, rows, n)) for rows in (n, equations + inequalities))
    slack = random.uniform(0, 1, A.shape[:2]) * (np.arange(A.shape[1]) >= equations)
    b = np.einsum("kij,kj->ki", A, random.normal(size=(count, n))) + slack
    P = B.transpose(0, 2, 1) @ B / n + 0.1 * np.eye(n)
    q, w = random.normal(size=(2, count, n))
    return (P, q, A, b), w, equations


def _timed(solve, dtype, tiny):
    import jax

    jax.config.update("jax_enable_x64", dtype == "float64")
    data, w, equations = _data(tiny)
    data, w = jax.tree.map(lambda own: jax.numpy.asarray(own, dtype), (data, w))
    run = jax.jit(jax.value_and_grad(lambda data: (w * solve(equations, *data)).sum()))

    def call():
        gradient = jax.block_until_ready(run(data))[1]
        return np.asarray(gradient[1]), np.asarray(gradient[3])

    return call


def ours(dtype, tiny):
    import jax

    import randprox_jax as rp

    def solve(equations, P, q, A, b):
        lower = b.at[equations:].set(-np.inf)
        return rp.solve(rp.models.quadratic_program(P, q, A, lower, b)).x

    return _timed(jax.vmap(solve, (None, 0, 0, 0, 0)), dtype, tiny)


def moreau(method, tiny):
    import moreau
    from moreau.jax import Solver

    (_, _, A, _), _, equations = _data(tiny)
    count, m, n = A.shape
    patterns = [(np.arange(rows + 1) * n, np.tile(np.arange(n), rows)) for rows in (n, m)]
    cones = moreau.Cones(num_zero_cones=equations, num_nonneg_cones=m - equations)
    settings = moreau.Settings(solver=method, batch_size=count, enable_grad=True)
    solver = Solver(n, m, *patterns[0], *patterns[1], cones, settings)

    def solve(_, P, q, A, b):
        return solver.solve(P.reshape(count, -1), A.reshape(count, -1), q, b).x

    return _timed(solve, "float64", tiny)


def qpax(tiny):
    import jax
    import qpax

    def solve(equations, P, q, A, b):
        rows = A[:equations], b[:equations], A[equations:], b[equations:]
        return qpax.solve_qp_primal(P, q, *rows, solver_tol=1e-4, target_kappa=1e-5)

    return _timed(jax.vmap(solve, (None, 0, 0, 0, 0)), "float32", tiny)


CONTENDERS = {
    "randprox-jax, float64": partial(ours, "float64"),
    "Moreau, active set": partial(moreau, "active_set"),
    "Moreau, interior point": partial(moreau, "ipm"),
    "randprox-jax, float32": partial(ours, "float32"),
    "qpax, float32": qpax,
}
PEERS = {
    "randprox-jax, float64": ["Moreau, active set", "Moreau, interior point"],
    "randprox-jax, float32": ["qpax, float32"],
}


def _exact(tiny):
    """The gradients in q and b, from the active set that Clarabel finds."""
    import cvxpy as cp

    data, weights, equations = _data(tiny)
    for P, q, A, b, w in zip(*data, weights, strict=True):
        x = cp.Variable(len(q))
        rows = [A[:equations] @ x == b[:equations], A[equations:] @ x <= b[equations:]]
        problem = cp.Problem(cp.Minimize(cp.quad_form(x, P) / 2 + q @ x), rows)
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-14)
        is_tight = np.r_[np.ones(equations), rows[1].dual_value] > b - A @ x.value
        tight, of_b = A[is_tight], np.zeros(len(b))
        system = np.block([[P, tight.T], [tight, np.zeros((len(tight),) * 2)]])
        adjoint = np.linalg.solve(system, np.pad(w, (0, len(tight))))
        of_b[is_tight] = adjoint[len(w) :]
        yield np.r_[-adjoint[: len(w)], of_b]


def figures(seconds, answers):
    exact = np.array(list(_exact(tiny=len(answers["qpax, float32"][0]) < 128)))
    errors = {
        name: np.linalg.norm(np.hstack(own) - exact, axis=1) / np.linalg.norm(exact, axis=1)
        for name, own in answers.items()
    }
    for dtype, accuracy in ACCURACY.items():
        assert np.all(errors[f"randprox-jax, {dtype}"] <= accuracy), errors
    # A peer counts if its typical gradient is right. Its worst is reported.
    right = [name for name in errors if np.nanmedian(errors[name]) <= ACCURACY["float32"]]
    best = min(seconds[name] for name in right if "Moreau" in name)
    # qpax differentiates a relaxed problem, so its gradients are only near these.
    assert np.nanmedian(errors["qpax, float32"]) <= 0.2, errors
    return [
        Figure(
            "float64: times faster than Moreau", best / seconds["randprox-jax, float64"], at_least=2
        ),
        Figure(
            "float32: times faster than qpax",
            seconds["qpax, float32"] / seconds["randprox-jax, float32"],
            at_least=3,
        ),
        *(
            Figure(f"{name}: gradients off by over 2%", float(np.sum(~(own <= 0.02))))
            for name, own in errors.items()
        ),
    ]
