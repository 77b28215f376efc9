"""The progress bar of an experiment."""

from typing import Any

from jaxtyping import Array

# Seconds that an experiment runs before its bar appears.
_PATIENCE = 2.0


class _Display:
    """The bar of the experiment that is running. One serves all, so that none compiles again."""

    def __init__(self) -> None:
        self.bar: Any = None
        self.label, self.total, self.before = "", 0, 0

    def of(self, label: str, total: int) -> "_Display":
        self.bar, self.label, self.total, self.before = None, label, total, 0
        return self

    def show(self, done: Array) -> None:
        """Move to this step of the present chunk."""
        from tqdm.auto import tqdm

        if self.bar is None:
            self.bar = tqdm(total=self.total, desc=self.label, unit="step", delay=_PATIENCE)
        self.bar.update(max(self.before + int(done) - self.bar.n, 0))

    def __enter__(self) -> "_Display":
        return self

    def __exit__(self, *error: Any) -> None:
        if self.bar is not None:
            self.bar.close()


DISPLAY = _Display()
