"""The command `randprox-jax`."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import jax

from . import _demo

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, in float64, and return its exit code."""
    parser = argparse.ArgumentParser(
        prog="randprox-jax", description="Randomized proximal splitting in JAX."
    )
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help=_demo.SUMMARY, description=_demo.SUMMARY)
    demo.add_argument(
        "--plot",
        type=Path,
        default=Path("randprox-demo.png"),
        metavar="FILE",
        help="where the plot goes if Matplotlib is installed (default: %(default)s)",
    )
    options = parser.parse_args(arguments)
    try:
        with jax.enable_x64():
            _demo.run(options.plot)
    except OSError as error:
        parser.exit(2, f"randprox-jax: {error}\n")
    return 0
