"""The true rate of a method whose steps are affine."""

import jax
import numpy as np
import scipy.linalg
import scipy.sparse.linalg

from .._core import dtypes, tree
from .._core.checks import is_concrete
from .._core.draws import Outcomes
from ..problem import Problem
from ..solvers import Solver, State, Stepper
from ._affine import AffineSteps, NoExactRateError
from ._arguments import as_stepper, require_problem

# The matrices of all outcomes hold at most this many numbers; the second limit is that of `check`.
_NUMBERS, _CHEAP_NUMBERS = 1 << 25, 1 << 19
# Up to this order of the matrices, the second-moment map is written out.
_DENSE_ORDER = 24
# Relative sizes: below the first a direction is not reached, below the second it does not move,
# and below the third a state is at rest or optimal.
_UNREACHED, _STILL, _SETTLED = 1e-9, 1e-12, 1e-7


def exact_rate(problem: Problem, solver: Solver | Stepper) -> float:
    """The factor by which E |x - x*|^2 shrinks in a step in the long run, from the worst x0.

    Where a step takes the error e to A e for a random matrix A, this is the spectral radius of
    X -> E[A X A']. It is taken on the states that runs reach from any x0 with the default u0, less
    what can never affect x. If there are many solutions, the error is the distance to their set.
    A rate above 1 means that the mean squared error diverges.

    It is computed on the host, in float64. The steps must be affine, as they are for quadratic
    terms and linear equations, and the stepper must list its `outcomes`.

    Raises:
        ValueError: with the reason, if the steps are not affine, if the error does not go to 0 for
            another reason than the rate, or if the matrices are too large.

    Examples:
        >>> problem = rp.Problem(f=fn.SquaredNorm([1.0, 0.1], [3.0, 5.0]))
        >>> print(f"{rp.verify.exact_rate(problem, rp.PDDY(gamma=1.0)):.2f}")
        0.81
    """
    if not is_concrete((problem, solver)):
        raise TypeError("exact_rate cannot run under jit or vmap.")
    return _exact_rate(require_problem(problem), solver, _NUMBERS)


def exact_rate_if_cheap(
    problem: Problem, solver: Solver | Stepper, state: State, outcomes: Outcomes | None
) -> float | None:
    """The exact rate, if there is one and it adds little to a check."""
    if outcomes is None or len(outcomes.probabilities) * tree.size(state) ** 2 > _CHEAP_NUMBERS:
        return None
    try:
        return _exact_rate(problem, solver, _CHEAP_NUMBERS)
    except NoExactRateError:
        return None


def _exact_rate(problem: Problem, solver: Solver | Stepper, most_numbers: int) -> float:
    with jax.enable_x64(True), np.errstate(all="ignore"):
        stepper = as_stepper(_in_float64(problem, solver), solver)
        steps = AffineSteps.of(stepper, most_numbers)
        matrices = _on_the_error(stepper, steps)
    return _spectral_radius(np.sqrt(steps.p)[:, None, None] * matrices)


def _in_float64(problem: Problem, solver: Solver | Stepper) -> Problem:
    if problem.dtype == np.float64:
        return problem
    if isinstance(solver, Stepper):
        raise NoExactRateError(f"a stepper in {problem.dtype} is too coarse. Use float64")
    dtype = np.complex128 if dtypes.is_complex(problem.like) else np.float64
    like = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, dtype), problem.like)
    return Problem(problem.f, problem.g, problem.h, problem.K, like)


def _on_the_error(stepper: Stepper, steps: AffineSteps) -> np.ndarray:
    """The matrices on the part of the state that runs reach and that x comes to feel."""
    start, directions = steps.starts(stepper)
    moves = steps.matrices @ start + steps.offsets - start
    scale = max(np.abs(start).max(), np.abs(steps.offsets).max()) or 1.0
    reached = _closure(np.vstack([directions, moves / scale]), steps.matrices)
    matrices, moves = reached @ steps.matrices @ reached.T, moves @ reached.T
    changes = matrices - np.eye(len(reached))

    # What no step changes leads from one solution to another, and is no error.
    _, values, vectors = np.linalg.svd(np.concatenate(changes) / len(changes) ** 0.5, False)
    reading = steps.reading @ reached.T / np.abs(steps.reading).max()
    free = _span(vectors[values <= _STILL] @ reading.T)
    felt = _closure(reading - free.T @ (free @ reading), matrices.transpose(0, 2, 1))

    rest = scipy.linalg.lstsq(np.tensordot(steps.p, changes, 1), -steps.p @ moves, _STILL / 10)[0]
    scale += np.abs(rest).max(initial=0)
    if np.abs((changes @ rest + moves) @ felt.T).max(initial=0) > _SETTLED * scale:
        raise NoExactRateError(
            "no state is left as it is by every step, so the error does not go to 0. Gradients "
            "without variance reduction do that, and so does a problem without a solution"
        )
    limit = start + rest @ reached
    elsewhere = limit + scale * np.random.default_rng(0).normal(size=len(limit))
    at_limit, typical = steps.residuals(stepper, np.stack([limit, elsewhere]))
    if not at_limit <= _SETTLED * typical:
        raise NoExactRateError("the steps come to rest at a point that is not a solution")
    return felt @ matrices @ felt.T


def _span(rows: np.ndarray) -> np.ndarray:
    """Orthonormal rows that span these, but for what is only rounding."""
    _, values, vectors = np.linalg.svd(rows, full_matrices=False)
    return vectors[values > _UNREACHED]


def _closure(rows: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Orthonormal rows for the least subspace that holds these and that every matrix keeps."""
    basis = new = _span(rows)
    size = max(np.abs(matrices).max(initial=0), 1) * len(matrices) ** 0.5
    while len(new) and len(basis) < rows.shape[1]:
        images = np.concatenate(new @ matrices.transpose(0, 2, 1)) / size
        new = _span(images - images @ basis.T @ basis)
        # A faint direction has lost its orthogonality to rounding.
        new = _span(new - new @ basis.T @ basis)
        basis = np.vstack([basis, new])
    return basis


def _spectral_radius(matrices: np.ndarray) -> float:
    """That of X -> the sum of A X A' over these matrices."""
    count, order, _ = matrices.shape
    if count == 1 or order == 0:
        return float(np.abs(np.linalg.eigvals(matrices[0])).max(initial=0) ** 2)
    # The map depends only on the second moments of the entries, which fewer matrices may have.
    _, values, vectors = np.linalg.svd(matrices.reshape(count, -1), full_matrices=False)
    is_kept = values >= 1e-8 * values[0]
    matrices = (values[is_kept, None] * vectors[is_kept]).reshape(-1, order, order)
    if order > _DENSE_ORDER:
        return _by_arnoldi(matrices)
    whole = np.einsum("kac,kbd->abcd", matrices, matrices, optimize=True)
    return float(np.abs(np.linalg.eigvals(whole.reshape(order**2, -1))).max())


def _by_arnoldi(matrices: np.ndarray) -> float:
    # The map keeps semidefinite matrices so. Its radius is thus its rightmost eigenvalue, and
    # belongs to a semidefinite matrix, which tells it from any other that the iteration might find.
    order, transposed = matrices.shape[1], np.concatenate(matrices.transpose(0, 2, 1))

    def moment(flat: np.ndarray) -> np.ndarray:
        return (np.hstack(matrices @ flat.reshape(order, order)) @ transposed).ravel()

    operator = scipy.sparse.linalg.LinearOperator((order**2, order**2), moment, dtype=float)
    options = {"which": "LR", "v0": np.eye(order).ravel(), "ncv": 60, "tol": 1e-13, "maxiter": 2000}
    try:
        (value,), vector = scipy.sparse.linalg.eigs(operator, 1, **options)
    except scipy.sparse.linalg.ArpackError as error:
        raise NoExactRateError("the iteration for the spectral radius did not converge") from error
    mode = vector.reshape(order, order)
    spectrum = np.linalg.eigvalsh(np.nan_to_num(mode / np.trace(mode)).real)
    if not spectrum[0] > -1e-3 * spectrum[-1]:
        raise NoExactRateError("the iteration for the spectral radius found another eigenvalue")
    return float(abs(value))
