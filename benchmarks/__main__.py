"""Measure rows, print them, and write them as JSON, a table and a figure."""

import argparse
import dataclasses
import importlib
import json
import os
import pkgutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from . import report, rows
from .harness import Figure, MissingDataError, Timing, measure
from .setting import describe_setting

ROWS = sorted(
    module.name for module in pkgutil.iter_modules(rows.__path__) if module.name[0] != "_"
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"all by default: {', '.join(ROWS)}")
    parser.add_argument("--repeats", type=int, default=5, help="warm calls of each contender")
    parser.add_argument("--tiny", action="store_true", help="check the answers at a tiny size")
    parser.add_argument("--output", type=Path, default=report.RESULTS, help="a folder")
    options = parser.parse_args()
    if unknown := set(options.rows) - set(ROWS):
        parser.error(f"no such row: {', '.join(sorted(unknown))}")
    os.environ["JAX_ENABLE_X64"] = "1"
    if options.tiny:
        # Nothing is timed, so rows may share the machine, and code need not be optimized.
        os.environ.setdefault("XLA_FLAGS", _quick_compilation())
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            for line in pool.map(_check, options.rows or ROWS):
                print(line, flush=True)
    else:
        _measure_all(options.rows or ROWS, options.repeats, options.output)


def _quick_compilation() -> str:
    from randprox_jax._core.xla.staging import UNOPTIMIZED

    return " ".join(f"--{name}={value}".lower() for name, value in UNOPTIMIZED.items())


def _check(row: str) -> str:
    try:
        measure(row, repeats=0, tiny=True)
    except MissingDataError as error:
        return f"{row}: skipped, {error}"
    return f"{row}: the answers are right"


def _measure_all(names: list[str], repeats: int, folder: Path) -> None:
    setting = describe_setting()
    print(setting["summary"])
    for row in names:
        title = importlib.import_module(f"benchmarks.rows.{row}").TITLE
        print(f"\n{row}: {title}", flush=True)
        try:
            timings, figures = measure(row, repeats, tiny=False)
        except MissingDataError as error:
            print(f"  skipped: {error}")
            continue
        _print(timings, figures)
        result = {
            "title": title,
            "timings": {name: dataclasses.asdict(timing) for name, timing in timings.items()},
            "figures": [dataclasses.asdict(figure) for figure in figures],
        }
        _keep(folder / f"jax-{setting['versions']['jax']}.json", setting, row, result)
    if any(folder.glob("*.json")):
        report.write(folder)
        print(f"\nThe results, their table and their figure are in {folder}")


def _print(timings: dict[str, Timing], figures: list[Figure]) -> None:
    for name, t in timings.items():
        print(
            f"  {name:<44}{t.median:9.4f} s ({t.fastest:.4f} to {t.slowest:.4f}), "
            f"first call {t.first:.2f} s, {t.peak_memory:.0f} MB"
        )
    for figure in figures:
        verdict = f" (target {figure.target}: {'met' if figure.is_met else 'MISSED'})"
        print(f"  => {figure.name}: {figure.value:.3g}{verdict if figure.target else ''}")


def _keep(path: Path, setting: dict, row: str, result: dict) -> None:
    """Add a row to those that were measured in the same setting, and set any others aside."""
    results = json.loads(path.read_text()) if path.exists() else {"setting": setting, "rows": {}}
    if results["setting"] != setting:
        aside = path.rename(f"{path}.{int(path.stat().st_mtime)}")
        print(f"  The results of other versions or hardware are now in {aside}")
        results = {"setting": setting, "rows": {}}
    results["rows"][row] = result
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(results, indent=2, default=float) + "\n")


if __name__ == "__main__":
    main()
