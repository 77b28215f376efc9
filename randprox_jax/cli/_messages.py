"""Lines for standard error, in the command's own words."""

import argparse
import re
import sys
from collections.abc import Iterable

PROGRAM = "randprox-jax"
_PYTHON_ADVICE = re.compile(r" Pass \w+=(True|False) [^.]*\.")
# What the library's messages mention, and is not the option of the same name.
_COUNTERPARTS = {
    "binary": "--model logistic or --model svm",
    "read_program": f"{PROGRAM} solve",
    "read_samples": f"{PROGRAM} fit",
}


def tell(message: str, options: argparse.Namespace | None = None) -> None:
    """Print one line, in which each `keyword` of the library becomes its option."""

    def reword(match: re.Match[str]) -> str:
        if hasattr(options, name := match[1]):
            return "--" + name.replace("_", "-")
        return _COUNTERPARTS.get(name, match[0])

    line = re.sub(r"`(\w+)`", reword, _PYTHON_ADVICE.sub("", " ".join(message.splitlines())))
    print(f"{PROGRAM}: {line}", file=sys.stderr, flush=True)


def tell_notes(notes: Iterable[str], options: argparse.Namespace) -> None:
    """Say what the reader of the file skipped or assumed."""
    for note in notes:
        tell(f"note: {options.file}: {note}", options)
