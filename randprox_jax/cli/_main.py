"""From arguments to an exit code, without a traceback for any fault of the input."""

import argparse
import atexit
import contextlib
import gc
import importlib.metadata
import io
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn

import jax

from . import _demo, _fit, _selftest, _solve, _verify
from ._cache import compilation_cache
from ._exits import EXIT_CODES, Exit
from ._messages import PROGRAM, tell
from ._methods import listing

_COMMANDS = {"fit": _fit, "solve": _solve, "verify": _verify, "demo": _demo, "selftest": _selftest}
_LISTINGS = {"fit": listing, "solve": listing, "verify": lambda: listing(left_out="Auto")}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code."""
    # A stream that the caller has closed is None.
    sys.stdout, sys.stderr = sys.stdout or io.StringIO(), sys.stderr or io.StringIO()
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Names in a file may lie outside the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with _modules_uncollected():
            code = _run(arguments)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return Exit.interrupted
    except OSError as error:
        # Python flushes once more as it ends.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            return Exit.closed_pipe
        tell(f"Cannot print the result: {error.strerror}.")
        return Exit.bad_input
    return code


@contextlib.contextmanager
def _modules_uncollected() -> Iterator[None]:
    """Searching JAX's modules for cycles, now and as Python ends, is much of a short run."""
    atexit.register(gc.freeze)
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


def _run(arguments: Sequence[str] | None) -> int:
    try:
        options = _parser().parse_args(arguments)
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        with jax.enable_x64(options.precision == "float64"), compilation_cache():
            return _COMMANDS[options.command].run(options)
    except BrokenPipeError:
        raise
    except OSError as error:
        tell(f"{error.filename}: {error.strerror}." if error.filename else str(error))
    except (ValueError, ImportError) as error:
        tell(str(error), options)
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        tell(f"{getattr(options, 'file', None) or options.command}: The memory ran out.")
    return Exit.bad_input


class _Parser(argparse.ArgumentParser):
    def __init__(self, listing: Callable[[], str] | None = None, **settings: Any):
        # An abbreviation would stop working when a later release adds an option.
        super().__init__(allow_abbrev=False, formatter_class=_Formatter, **settings)
        self._listing = listing

    def format_help(self) -> str:
        if self._listing is not None:
            self.description, self._listing = f"{self.description}\n\n{self._listing()}", None
        return super().format_help()

    def error(self, message: str) -> NoReturn:
        self.exit(Exit.bad_input, f"{self.prog}: {message}. See {self.prog} --help.\n")


class _Formatter(argparse.RawDescriptionHelpFormatter):
    def __init__(self, prog: str):
        super().__init__(prog, max_help_position=26)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog=PROGRAM, description="Randomized proximal splitting in JAX.", epilog=EXIT_CODES
    )
    parser.add_argument("--version", action="version", version=_versions())
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, command in _COMMANDS.items():
        own = commands.add_parser(
            name,
            usage=f"%(prog)s {command.USAGE}",
            prog=f"{PROGRAM} {name}",
            help=command.SUMMARY,
            description=f"{command.SUMMARY}\n\n{command.DETAILS}".strip(),
            epilog=EXIT_CODES,
            listing=_LISTINGS.get(name),
        )
        own.add_argument(
            "--precision",
            choices=("float32", "float64"),
            default="float32" if command is _selftest else "float64",
            metavar="NAME",
            help="float32 or float64 (default: %(default)s)",
        )
        if command is not _selftest:
            command.add_options(own)
    return parser


def _versions() -> str:
    try:
        version = importlib.metadata.version(PROGRAM)
    except importlib.metadata.PackageNotFoundError:
        version = "(not installed)"
    return f"{PROGRAM} {version}, JAX {jax.__version__}"
