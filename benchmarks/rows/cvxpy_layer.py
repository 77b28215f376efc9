"""One CVXPY problem as a layer, against cvxpylayers with its default solver and with Moreau."""

import functools
import importlib.util

import numpy as np

from ..harness import Figure

TITLE = "128 dense QPs written in CVXPY (30 unknowns, 55 rows), value and gradient"

# The relative error that a loss or a gradient may have.
ACCURACY = 1e-4


def _data(tiny):
    """P, the equations, and a batch of q, G and h, made from a known solution and multipliers."""
    count, size, rows, equations = (3, 4, 6, 1) if tiny else (128, 30, 50, 5)
    random = np.random.default_rng(0)
    root, E = random.normal(size=(2 * size, size)), random.normal(size=(equations, size))
    P, G = root.T @ root / size, random.normal(size=(count, rows, size))
    x = random.normal(size=(count, size)) @ (np.eye(size) - np.linalg.pinv(E) @ E)
    is_active = random.permuted(np.tile(np.arange(rows) < size // 3, (count, 1)), axis=1)
    margins = random.uniform(0.1, 1, (count, rows))
    q = -x @ P - np.einsum("bij,bi->bj", G, margins * is_active)
    h = np.einsum("bij,bj->bi", G, x) + margins * ~is_active
    return (P, E), (q, G, h), (x, is_active)


def _timed(kind, wrap, tiny, **options):
    import cvxpy as cp
    import jax

    (P, E), batch, _ = _data(tiny)
    x, (q, G, h) = cp.Variable(len(P)), (cp.Parameter(own.shape[1:]) for own in batch)
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, P) / 2 + q @ x), [G @ x <= h, E @ x == 0])
    layer = kind(problem, [q, G, h], [x], **options)
    run = wrap(jax.value_and_grad(lambda *own: (layer(*own)[0] ** 2).sum() / 2, (0, 1, 2)))
    batch = list(map(jax.numpy.asarray, batch))
    return lambda: jax.device_get(jax.tree.leaves(run(*batch)))


def ours(tiny):
    import jax

    from randprox_jax.cvxpy import Layer

    return _timed(Layer, jax.jit, tiny)


def cvxpylayers(tiny, solver=None):
    import jax
    from cvxpylayers.jax import CvxpyLayer

    if solver is not None:
        return _timed(CvxpyLayer, jax.jit, tiny, solver=solver)
    # Its default solver runs on the host, and cannot be traced.
    return _timed(CvxpyLayer, lambda function: function, tiny, solver_args={"eps": 1e-7})


CONTENDERS = {"randprox-jax": ours, "cvxpylayers": cvxpylayers}
if importlib.util.find_spec("moreau"):
    CONTENDERS["Moreau"] = functools.partial(cvxpylayers, solver="MOREAU")


def _exact(tiny):
    """The loss and its gradient in q, from the equations that the active rows give."""
    (P, E), (_, G, _), (x, is_active) = _data(tiny)

    def slope(G, x, is_active):
        rows = np.vstack([G[is_active], E])
        system = np.block([[P, rows.T], [rows, np.zeros((len(rows),) * 2)]])
        return -np.linalg.solve(system, np.pad(x, (0, len(rows))))[: len(x)]

    return np.sum(x**2) / 2, np.array(list(map(slope, G, x, is_active)))


def figures(seconds, answers):
    exact = _exact(tiny=len(answers["randprox-jax"][1]) < 128)
    errors = {
        name: max(
            np.linalg.norm(got - want) / np.linalg.norm(want)
            for got, want in zip(answer[:2], exact, strict=True)
        )
        for name, answer in answers.items()
    }
    assert errors["randprox-jax"] <= ACCURACY, errors
    own = seconds["randprox-jax"]
    return [
        *(Figure(f"times faster than {name}", seconds[name] / own) for name in list(seconds)[1:]),
        *(Figure(f"relative error of {name}", error) for name, error in errors.items()),
    ]
