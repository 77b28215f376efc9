"""`python -m benchmarks [ROW ...]`: measure rows, print them, and keep them as JSON."""

import argparse
import dataclasses
import importlib
import importlib.metadata
import json
import os
import pkgutil
import platform
from pathlib import Path

from . import rows
from .harness import MissingDataError, measure

ROWS = sorted(
    module.name for module in pkgutil.iter_modules(rows.__path__) if module.name[0] != "_"
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"all by default: {', '.join(ROWS)}")
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--tiny", action="store_true", help="check the answers at a tiny size")
    parser.add_argument("--output", type=Path, default=Path("build/benchmarks.json"))
    options = parser.parse_args()
    if unknown := set(options.rows) - set(ROWS):
        parser.error(f"no such row: {', '.join(sorted(unknown))}")
    os.environ["JAX_ENABLE_X64"] = "1"
    results = {"setting": _setting(), "rows": {}}
    print(results["setting"])
    for row in options.rows or ROWS:
        title = importlib.import_module(f"benchmarks.rows.{row}").TITLE
        print(f"\n{row}: {title}", flush=True)
        try:
            timings, figures = measure(row, 1 if options.tiny else options.repeats, options.tiny)
        except MissingDataError as error:
            print(f"  skipped: {error}")
            continue
        if options.tiny:
            print("  the answers are right")
            continue
        for name, t in timings.items():
            print(
                f"  {name:<34}{t.median:9.4f} s ({t.fastest:.4f} to {t.slowest:.4f}), "
                f"first call {t.first:.2f} s, {t.peak_memory:.0f} MB"
            )
        for figure in figures:
            verdict = f" (target {figure.target}: {'met' if figure.is_met else 'MISSED'})"
            print(f"  => {figure.name}: {figure.value:.3g}{verdict if figure.target else ''}")
        results["rows"][row] = {
            "title": title,
            "timings": {name: dataclasses.asdict(timing) for name, timing in timings.items()},
            "figures": [dataclasses.asdict(figure) for figure in figures],
        }
        options.output.parent.mkdir(parents=True, exist_ok=True)
        options.output.write_text(json.dumps(results, indent=2, default=float) + "\n")


def _setting() -> str:
    versions = f"Python {platform.python_version()}, JAX {importlib.metadata.version('jax')}"
    return f"{versions}, {os.cpu_count()} cores, {platform.machine()}"


if __name__ == "__main__":
    main()
