"""A tomography problem with a sparse projector, and what judges its answers."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse


class Scan(NamedTuple):
    """|Ax - b|^2 / 2 + weight TV(x) over images x >= 0. The rows of A go angle by angle."""

    A: Any
    b: np.ndarray
    weight: float
    side: int
    angles: int

    def objective(self, x):
        assert x.min() >= 0
        x = x.reshape(self.side, self.side)
        misfit = np.sum((self.A @ x.ravel() - self.b) ** 2) / 2
        return misfit + self.weight * np.sum(np.linalg.norm(gradient(x), axis=0))


def gradient(x):
    return np.stack([np.diff(x, axis=0, append=x[-1:]), np.diff(x, axis=1, append=x[:, -1:])])


def divergence(u):
    """Minus the adjoint of `gradient`, for a u that is zero in the last places."""
    return np.diff(u[0], axis=0, prepend=0) + np.diff(u[1], axis=1, prepend=0)


def projector(side, angles):
    """Each pixel is shared between the two nearest detectors."""
    centered, detectors = np.arange(side) - (side - 1) / 2, int(1.5 * side)
    views, pixels = [], np.tile(np.arange(side**2, dtype=np.int32), 2)
    for angle in np.pi * np.arange(angles) / angles:
        places = np.add.outer(-np.sin(angle) * centered, np.cos(angle) * centered).ravel()
        first, share = np.divmod(places + (detectors - 1) / 2, 1)
        rows = np.concatenate([first, first + 1]).astype(np.int32)
        weights = np.concatenate([1 - share, share])
        views.append(scipy.sparse.csr_array((weights, (rows, pixels)), (detectors, side**2)))
    A = scipy.sparse.vstack(views, "csr")
    A.eliminate_zeros()
    return A


def scan(side, angles, weight=2.0, noise=0.02):
    """The Shepp-Logan phantom, with noise of this share of the mean measurement."""
    from skimage.data import shepp_logan_phantom
    from skimage.transform import resize

    A = projector(side, angles)
    clean = A @ resize(shepp_logan_phantom(), (side, side)).ravel()
    b = clean + noise * clean.mean() * np.random.default_rng(0).normal(size=len(clean))
    return Scan(A, b, weight, side, angles)
