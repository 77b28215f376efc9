"""Comparing batches row by row, with a message that shows the first row to fail."""

import numpy as np


def size(*vectors):
    """The largest entry of each row."""
    return np.max([np.abs(x).reshape(len(x), -1).max(1) for x in vectors], 0)


def dot(x, y):
    return np.sum(x * y, -1)


def require(holds, what, **shown):
    """Fail on the first row where a claim does not hold."""
    if not np.all(holds):
        row = np.argmin(np.reshape(holds, (len(holds), -1)).all(1))
        lines = [f"  {name} = {np.asarray(x)[row].tolist()}" for name, x in shown.items()]
        raise AssertionError("\n".join([f"{what} (row {row})", *lines]))


def close(got, due, tolerance, what, **shown):
    with np.errstate(invalid="ignore"):
        error = size(np.where(got == due, 0, got - due))
    require((error <= tolerance) & np.isfinite(error), what, got=got, due=due, **shown)
