"""Proofs that a presolved program has no solution.

A direction counts if it is an exact proof for data that differ from the given ones by a share
`accuracy` in each entry. Its small entries are noise, so it is tried without them too.
"""

from collections.abc import Iterator

import numpy as np

from ...problem import HostVector
from ._presolved import Presolved
from ._quasi_definite import dot, norm
from ._step import SparseStep

# A direction is looked at closely only if it is a proof to this share, in the scales' norms.
_ROUGH = 1e-5


def is_infeasible(step: SparseStep, drift: HostVector, accuracy: float) -> bool:
    """Whether some multipliers near the drift have K'd = 0 and center.d < 0 (Farkas)."""
    program, scales = step.barrier, step.scales
    is_capped = np.isfinite(program.bounds) | (program.curvature > 0)
    upper, lower = cone = np.where(is_capped, 0, program.bounds)
    ray, sizes = np.clip(drift, lower, upper), scales.steps**-0.5
    if not dot(program.center, ray) < 0:
        return False
    left = program.adjoint(ray)
    if not norm(left / np.sqrt(scales.curvature)) <= _ROUGH * norm(sizes * ray):
        return False
    # The Newton system moves it to K'd = 0, and the least where it is near a bound.
    projected = np.clip(ray + step.newton(left, 0 * ray, 0.0)[1], lower, upper)
    return any(_is_farkas(program, own, sizes, cone, accuracy) for own in (ray, projected))


def _is_farkas(
    program: Presolved, ray: HostVector, sizes: HostVector, cone: HostVector, accuracy: float
) -> bool:
    upper, lower = cone
    is_bound = (program.sources >= program.K.shape[0]) & (program.factors != 0)
    columns = program.sources[is_bound] - program.K.shape[0]
    for own in (*_cleaned(np.where(is_bound, 0, ray), sizes), *_cleaned(ray, sizes)):
        left, terms = program.adjoint(own), program.adjoint_sizes(own)
        left = np.where(abs(left) <= accuracy * terms, 0, left)
        # What is left in a column, the cheapest of its bounds has to take.
        wanted = -left[columns] / program.factors[is_bound]
        is_able = (lower[is_bound] <= wanted) & (wanted <= upper[is_bound])
        costs = np.where(left == 0, 0, np.inf)
        np.minimum.at(costs, columns[is_able], (wanted * program.center[is_bound])[is_able])
        parts = np.concatenate([program.center * own, costs])
        if np.sum(parts) < -10 * accuracy * np.sum(abs(parts)):
            return True
    return False


def is_unbounded(step: SparseStep, drift: HostVector, accuracy: float) -> bool:
    """Whether the objective falls at a steady rate along a ray near the drift of x."""
    program, scales = step.barrier, step.scales
    sizes = np.sqrt(scales.curvature)

    def rates(z: HostVector) -> HostVector:
        return np.where(z == 0, 0, z * np.where(z > 0, *program.bounds))

    z = program.image(drift)
    own = rates(z)
    blocked = np.concatenate(
        [(z * np.sqrt(scales.steps))[own == np.inf], program.P @ drift / sizes]
    )
    rate = dot(program.q, drift) + np.sum(own[own < np.inf])
    if not (rate < 0 and norm(blocked) <= _ROUGH * norm(sizes * drift)):
        return False
    for ray in _cleaned(drift, sizes):
        z = program.image(ray)
        own = rates(np.where(abs(z) <= accuracy * program.image_sizes(ray), 0, z))
        parts = np.concatenate([program.q * ray, own])
        is_flat = np.all(abs(program.P @ ray) <= accuracy * (abs(program.P) @ abs(ray)))
        if is_flat and np.sum(parts) < -100 * accuracy * np.sum(abs(parts)):
            return True
    return False


def _cleaned(direction: HostVector, sizes: HostVector) -> Iterator[HostVector]:
    lengths = abs(sizes * direction)
    for share in (1e-3, 1e-6, 1e-9, 1e-12):
        yield np.where(lengths > share * np.max(lengths), direction, 0)
