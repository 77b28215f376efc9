"""Newton steps toward the central path, on the quasi-definite system."""

import copy
from typing import Any

import numpy as np

from ...problem import HostVector
from .._pieces import Interior, PathStep
from ._presolved import HostScales, Presolved
from ._quasi_definite import EPSILON, norm

# A corrector leaves at most this share of its right side, and of the point's own residuals.
_SHARE_OF_STEP, _SHARE_OF_RESIDUALS = 1e-6, 1e-2
_SHARE_OF_PREDICTOR = 1e-2


class SparseStep(PathStep):
    """It uses the one factor of its program, so only the latest can be solved with."""

    barrier: Presolved
    drift = 0.0

    def __init__(self, program: Presolved, point: Interior, scales: HostScales, proximal: float):
        self.barrier, self.point, self.scales = program, point, scales
        x, duals, slacks, multipliers = point
        self.gradient = program.gradient(x, duals)
        offset = program.image(x) - program.center - program.curvature * duals
        self.offset = offset - (multipliers[0] - multipliers[1])
        walls = multipliers / slacks
        self._weights = 1 / (program.curvature + proximal / scales.steps + walls[0] + walls[1])
        self._of_rows, of_entries = program.gathered(self._weights * program.factors**2)
        program.system.factorize(
            np.concatenate([of_entries + proximal * scales.curvature, 1 / self._of_rows]),
            np.concatenate([scales.curvature, 1 / scales.rows]),
        )
        self.proximal = proximal
        self._residual = np.hypot(
            norm(self.gradient / np.sqrt(scales.curvature)),
            norm(self.offset * np.sqrt(scales.steps)),
        )
        slopes = abs(program.q) + program.diagonal * abs(x) + program.adjoint_sizes(duals)
        terms = np.concatenate([slopes, np.sqrt(program.squares @ x**2)])
        self._rounding = EPSILON * norm(program.system.units * terms)

    def leaving(self, share: Any) -> "SparseStep":
        """Residuals fall no faster than mu, or multipliers would run off where they are free to."""
        step = copy.copy(self)
        step.gradient, step.offset = (1 - share) * self.gradient, (1 - share) * self.offset
        return step

    def solved(self, offset: Any, refine: bool) -> tuple[Any, Any, Any]:
        share = _SHARE_OF_STEP if refine else _SHARE_OF_PREDICTOR
        most = _SHARE_OF_RESIDUALS * self._residual if refine else np.inf
        return *self.newton(self.gradient, offset, share, most), 0.0

    def newton(
        self, gradient: HostVector, offset: HostVector, share: float, most: float = np.inf
    ) -> tuple[HostVector, HostVector]:
        """dx and du. The solve leaves a share of its right side, but no more than `most`."""
        program, (b, shifts) = self.barrier, self._right_side(gradient, offset)
        aim = min(share * norm(program.system.units * b), most)
        w = program.system.solve(b, max(aim, self._rounding))
        dx, of_rows = w[: len(gradient)], w[len(gradient) :]
        # A large D would multiply the rounding of K dx, so that is taken from the multipliers.
        moves = np.concatenate([of_rows / self._of_rows - shifts, dx])
        return dx, self._weights * (program.factors * moves[program.sources] + offset)

    def moved(self, direction: Interior, length: Any) -> Interior:
        # Every piece is free here, and x is flat.
        return Interior(*(a + length * b for a, b in zip(self.point, direction, strict=True)))

    def is_held_back(self, direction: Interior) -> bool:
        """Whether the proximal terms leave much of a residual, although that is not rounding."""
        curvature, _, steps = self.scales
        pairs = (
            (self.offset * np.sqrt(steps), direction.duals / np.sqrt(steps)),
            (self.gradient / np.sqrt(curvature), direction.x * np.sqrt(curvature)),
        )
        return any(
            10 * self.proximal * norm(move) > norm(left) > 16 * self._rounding
            for left, move in pairs
        )

    def _right_side(self, gradient: HostVector, offset: HostVector) -> tuple[Any, HostVector]:
        program = self.barrier
        of_rows, of_entries = program.gathered(self._weights * program.factors * offset)
        shifts = of_rows / self._of_rows
        return -np.concatenate([gradient + of_entries, shifts]), shifts
