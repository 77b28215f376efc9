"""Handing over a result: as a summary, as JSON, and in a file."""

import argparse
import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._core.plain import plain
from ._files import write_whole

# It rises when a field goes or changes its meaning, not when one is added.
FORMAT_VERSION = 1
_LISTED_VALUES = 5


def add_output_options(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    """Add the options that `deliver` reads."""
    group = parser.add_argument_group("output")
    group.add_argument(
        "-o", "--output", type=Path, metavar="FILE", help="write the whole result there, as JSON"
    )
    group.add_argument("--json", action="store_true", help="print that JSON instead of a summary")
    return group


def deliver(record: dict[str, Any], summary: str, options: argparse.Namespace) -> None:
    """Write the file and print. A failure of either does not lose the other."""
    header = {"format_version": FORMAT_VERSION, "command": options.command, "file": options.file}
    is_needed = options.json or options.output
    text = json.dumps(plain(header | record), allow_nan=False) if is_needed else ""
    try:
        if options.output:
            write_whole(options.output, f"{text}\n".encode())
    finally:
        print(text if options.json else summary)


def table(title: str, rows: dict[str, str]) -> str:
    """A title above aligned rows."""
    return "\n".join([title, *(f"  {name:<15}{value}" for name, value in rows.items())])


def counted(count: int, noun: str) -> str:
    """Such as "1 sample" and "1,200 samples"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def largest(names: Sequence[Any], values: np.ndarray) -> str:
    """The few values of the largest magnitude, with their names."""
    order: Iterable[int] = np.argsort(-abs(values), kind="stable")[:_LISTED_VALUES]
    return ", ".join(f"{names[j]}: {values[j]:.6g}" for j in order if values[j]) or "all are 0"
