"""What `sweep` returns."""

import dataclasses
from typing import Any

import numpy as np

from .. import plot

_MEASURES = ("steps", "prox_evaluations", "gradient_evaluations")


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Curves:
    """Error and work, as arrays with one dimension for each entry of `axes`.

    Attributes:
        axes: the labels of each dimension, in order: the names of the grid, "seed" and "steps".
            Values that are not single numbers are labeled by their index.
        prox_evaluations: blocks of h whose prox was taken so far.
        gradient_evaluations: terms of f whose gradient was taken so far.
    """

    axes: dict[str, np.ndarray]
    error: np.ndarray
    prox_evaluations: np.ndarray
    gradient_evaluations: np.ndarray

    @property
    def steps(self) -> np.ndarray:
        """The number of steps, shaped like the other arrays."""
        return np.broadcast_to(self.axes["steps"], self.error.shape)

    def at(self, **labels: float) -> "Curves":
        """The curves with these labels, such as `at(p=0.1)`, without those dimensions."""
        index: dict[str, Any] = dict.fromkeys(self.axes, slice(None))
        for name, label in labels.items():
            if name not in self.axes or name == "steps":
                raise ValueError(f"{name!r} is not one of {list(self.axes)[:-1]}")
            distances = np.abs(self.axes[name] - label)
            if not distances.min() <= 1e-6 * abs(label):
                raise ValueError(f"{name} takes the values {self.axes[name]}, got {label}")
            index[name] = np.argmin(distances)
        arrays = self.error, self.prox_evaluations, self.gradient_evaluations
        axes = {name: own for name, own in self.axes.items() if name not in labels}
        return Curves(axes, *(array[tuple(index.values())] for array in arrays))

    def cost(self, tolerance: float, measure: str = "prox_evaluations") -> np.ndarray:
        """Each run's work at its first record with an error within tolerance; inf if it has none.

        The measure is "steps", "prox_evaluations" or "gradient_evaluations".
        """
        return np.where(self.error <= tolerance, self._measure(measure), np.inf).min(axis=-1)

    def plot(self, against: str = "steps", ax: Any = None) -> Any:
        """The median error over the seeds against their median work, for each point of the grid."""
        work, error = self._measure(against), self.error
        if "seed" in self.axes:
            work, error = np.median(work, axis=-2), np.median(error, axis=-2)
        lines = {}
        for index in np.ndindex(error.shape[:-1]):
            parts = (
                f"{n} = {own[i]:g}" for (n, own), i in zip(self.axes.items(), index, strict=False)
            )
            lines[", ".join(parts) or "median"] = work[index], error[index]
        return plot.curves(lines, against.replace("_", " "), "error", ax)

    def _measure(self, name: str) -> np.ndarray:
        if name not in _MEASURES:
            raise ValueError(f"The measure of work must be one of {_MEASURES}, got {name!r}")
        return getattr(self, name)

    def __repr__(self) -> str:
        sizes = ", ".join(f"{name}: {len(labels)}" for name, labels in self.axes.items())
        return f"Curves({sizes}) of error, prox_evaluations and gradient_evaluations"
