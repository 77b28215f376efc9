"""What `sweep` and `compare` return."""

import dataclasses
from typing import Any

import numpy as np

from .. import plot
from .._core.extras import import_extra
from ..solvers import Work

MEASURES = ("steps", *Work._fields)
RESERVED = ("method", "seed", "error", "diverged", *MEASURES)


def _count(name: str, words: str) -> Any:
    return property(lambda self: self.counts[name], doc=words)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Curves:
    """Errors and work so far, as arrays with one dimension for each entry of `axes`.

    A count that the stepper does not state is NaN.

    Attributes:
        axes: the labels of each dimension, in order: "method" in a comparison, the names of the
            grid, "seed" and "steps". Values that are not single numbers are labeled by their index,
            and so are the steps if the methods take different numbers.
        metrics: by name, "error" and the other metrics.
        diverged: for each run, whether it ended with a value that is not finite, or with an error
            that is still rising and over 1000 times its first. It has no dimension of steps.
        selected: for each name that `best` has removed, the value that it chose for each curve.
            NaN where the value made no difference.
    """

    axes: dict[str, np.ndarray]
    metrics: dict[str, np.ndarray]
    counts: dict[str, np.ndarray]
    diverged: np.ndarray
    selected: dict[str, np.ndarray]

    steps = _count("steps", "The number of steps.")
    prox_evaluations = _count("prox_evaluations", "Blocks of h whose prox was taken.")
    gradient_evaluations = _count("gradient_evaluations", "Terms of f whose gradient was taken.")
    rounds = _count("rounds", "Exchanges between clients.")
    numbers_sent = _count("numbers_sent", "What one client that takes part has sent up.")
    numbers_received = _count("numbers_received", "What such a client has received.")

    @property
    def error(self) -> np.ndarray:
        """The first metric."""
        return self.metrics["error"]

    @property
    def _settings(self) -> list[str]:
        """The axes that tell one curve from another."""
        return [name for name in self.axes if name not in ("seed", "steps")]

    def at(self, **labels: float | str) -> "Curves":
        """The curves with these labels, such as `at(p=0.1)`, without those dimensions."""
        index: dict[str, Any] = dict.fromkeys(self.axes, slice(None))
        for name, label in labels.items():
            if name not in self.axes or name == "steps":
                raise ValueError(f"{name!r} is not one of {list(self.axes)[:-1]}")
            index[name] = _place(name, self.axes[name], label)

        def take(array: np.ndarray) -> np.ndarray:
            return array[(*list(index.values())[: array.ndim], ...)]

        return self._changed([name for name in self.axes if name not in labels], take)

    def cost(
        self, tolerance: float, measure: str = "prox_evaluations", metric: str = "error"
    ) -> np.ndarray:
        """Each run's work at its first record with an error within tolerance; inf if it has none.

        The measure is "steps" or a field of `rp.Work`.
        """
        is_within = self._metric(metric) <= tolerance
        return np.where(is_within, self._measure(measure), np.inf).min(axis=-1)

    def best(self, name: str, tolerance: float | None = None, measure: str = "steps") -> "Curves":
        """The curves at the best value of a name of the grid, chosen for each curve by itself.

        The best has the least median `cost` at the tolerance. Among ties, and without a tolerance,
        it has the least median error at the end. A run that diverged counts as the worst.
        """
        if name not in self._settings or self.axes[name].dtype.kind == "U":
            raise ValueError(f"{name!r} is not a name of the grid; the axes are {list(self.axes)}")
        axis, scores = self._settings.index(name), [self.error[..., -1]]
        scores += [] if tolerance is None else [self.cost(tolerance, measure)]
        scores = [self._by_seed(np.where(self.diverged, np.inf, score)) for score in scores]
        order = np.lexsort([np.median(score, axis=-1) for score in scores], axis=axis)
        chosen = np.take(order, [0], axis)

        def take(array: np.ndarray) -> np.ndarray:
            places = chosen.reshape(chosen.shape + (1,) * (array.ndim - chosen.ndim))
            return np.take_along_axis(array, places, axis).squeeze(axis)

        curves = self._changed([own for own in self.axes if own != name], take)
        is_same = self.error == np.take(self.error, [0], axis)
        is_moot = is_same.all((axis, *range(chosen.ndim, is_same.ndim))) & (order.shape[axis] > 1)
        values = np.where(is_moot, np.nan, self.axes[name][chosen.squeeze(axis)])
        return dataclasses.replace(curves, selected={**curves.selected, name: values})

    def plot(
        self, against: str = "steps", ax: Any = None, metric: str = "error", band: float = 0.8
    ) -> Any:
        """The median of a metric over the seeds against their median work, for each setting.

        Runs that diverged are left out and counted in the legend. If half or more did, the curve
        is that of all runs, is marked with crosses, and does not move the axes.

        Args:
            against: "steps" or a field of `rp.Work`.
            ax: Matplotlib axes to draw on; new ones by default.
            metric: the name of what is drawn.
            band: the share of the runs that the shading holds, between two quantiles.
        """
        if not 0 <= band <= 1:
            raise ValueError(f"band must lie in [0, 1], got {band}")
        arrays = self._measure(against), self._metric(metric), self.diverged
        if np.isnan(arrays[0]).all():
            raise ValueError(f"No method here states its {against}. See `Stepper.work`.")
        lines: dict[str, plot.Spread] = {}
        levels = (1 - band) / 2, 0.5, (1 + band) / 2
        for index in np.ndindex(self.error.shape[: len(self._settings)]):
            work, values, diverged = (self._by_seed(array)[index] for array in arrays)
            has_diverged = bool(diverged.mean() >= 0.5)
            kept = ~diverged | has_diverged
            with np.errstate(invalid="ignore"):
                low, median, high = np.quantile(values[kept], levels, axis=0)
            label = self._label(index, diverged)
            label += f" ({against.replace('_', ' ')} unknown)" * bool(np.isnan(work).all())
            while label in lines:
                label += " "
            lines[label] = plot.Spread(
                np.median(work[kept], axis=0), low, median, high, has_diverged
            )
        return plot.spreads(lines, against.replace("_", " "), metric.replace("_", " "), ax)

    def to_frame(self) -> Any:
        """A pandas table with a row for each record of each run. It needs the extra `pandas`.

        Its columns are each axis, what `best` selected, `steps`, the metrics, the fields of
        `rp.Work`, and `diverged`.
        """
        names, shape = list(self.axes)[:-1], self.error.shape
        if clashes := set(names) & {"error", "diverged", *MEASURES}:
            raise ValueError(f"The grid's name {clashes.pop()!r} is also that of a column")
        labels = {n: self.axes[n].reshape((1,) * at + (-1,)) for at, n in enumerate(names)}
        columns = {**labels, **self.selected, "steps": self.steps, **self.metrics, **self.counts}

        def column(array: np.ndarray) -> np.ndarray:
            array = array.reshape(array.shape + (1,) * (len(shape) - array.ndim))
            return np.broadcast_to(array, shape).ravel()

        table = {n: column(array) for n, array in {**columns, "diverged": self.diverged}.items()}
        return import_extra("pandas", "pandas").DataFrame(table)

    def _changed(self, names: list[str], take: Any) -> "Curves":
        def each(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
            return {name: take(array) for name, array in arrays.items()}

        axes = {name: self.axes[name] for name in names}
        metrics, counts, selected = map(each, (self.metrics, self.counts, self.selected))
        return Curves(axes, metrics, counts, take(self.diverged), selected)

    def _by_seed(self, array: np.ndarray) -> np.ndarray:
        """The array with a dimension of seeds, which `at` may have removed."""
        return array if "seed" in self.axes else np.expand_dims(array, len(self._settings))

    def _label(self, index: tuple[int, ...], diverged: np.ndarray) -> str:
        values = {name: self.axes[name][at] for name, at in zip(self._settings, index, strict=True)}
        chosen = {name: own[index] for name, own in self.selected.items()}
        values |= {name: value for name, value in chosen.items() if not np.isnan(value)}
        parts = (v if isinstance(v, str) else f"{name} = {v:.4g}" for name, v in values.items())
        label = ", ".join(parts) or "median"
        share = "" if diverged.all() else f"{diverged.sum()} of {diverged.size} "
        return f"{label} ({share}diverged)" if diverged.any() else label

    def _measure(self, name: str) -> np.ndarray:
        if name not in MEASURES:
            raise ValueError(f"The measure of work must be one of {MEASURES}, got {name!r}")
        return self.counts[name]

    def _metric(self, name: str) -> np.ndarray:
        if name not in self.metrics:
            raise ValueError(f"The metric must be one of {list(self.metrics)}, got {name!r}")
        return self.metrics[name]

    def __repr__(self) -> str:
        sizes = ", ".join(f"{name}: {len(labels)}" for name, labels in self.axes.items())
        lost = f"; {self.diverged.sum()} runs diverged" * bool(self.diverged.any())
        return f"Curves({sizes}) of {', '.join(self.metrics)} and work{lost}"


def _place(name: str, labels: np.ndarray, label: Any) -> int:
    if labels.dtype.kind == "U" or isinstance(label, str):
        distances, allowed = labels.astype(str) != label, 0.0
    else:
        distances, allowed = np.abs(labels - label), 1e-6 * abs(label)
    if not distances.min() <= allowed:
        raise ValueError(f"{name} takes the values {labels}, got {label}")
    return int(np.argmin(distances))
