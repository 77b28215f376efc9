"""Figures that go to files."""

import io
from pathlib import Path
from typing import Any

from .._core.extras import import_extra
from ._files import write_whole


def blank(path: Path, inches: tuple[float, float]) -> Any:
    """An empty figure. Raises now if it could not be saved under this name later."""
    figure = import_extra("matplotlib.figure", "plot").Figure(inches, layout="constrained")
    if _format(path) not in figure.canvas.get_supported_filetypes():
        raise ValueError(f"{path}: The name of a plot must end in .png, .pdf, .svg or the like.")
    return figure


def save(figure: Any, path: Path) -> None:
    """Write the figure whole or not at all."""
    figure.savefig(content := io.BytesIO(), format=_format(path), dpi=120)
    write_whole(path, content.getvalue())


def _format(path: Path) -> str:
    return path.suffix[1:].lower() or "png"
