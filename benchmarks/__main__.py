"""Measure rows, print them, and write them as JSON, a table and a chart."""

import argparse
import importlib
import os
import pkgutil
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from . import report, results, rows
from .harness import MissingDataError, Outcome, measure
from .setting import describe_setting

ROWS = sorted(
    module.name for module in pkgutil.iter_modules(rows.__path__) if module.name[0] != "_"
)


def main() -> None:
    options = _options()
    os.environ["JAX_ENABLE_X64"] = "1"
    failed = _check_all(options) if options.tiny else _measure_all(options)
    if failed:
        sys.exit(f"These rows failed: {', '.join(failed)}")


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("rows", nargs="*", help=f"all by default: {', '.join(ROWS)}")
    add("--repeats", type=int, default=5, help="warm calls of each contender")
    add("--budget", type=float, default=float("inf"), help="seconds of warm calls that end them")
    add("--timeout", type=float, default=900.0, help="seconds after which one call has failed")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--tiny", action="store_true", help="check the answers at a tiny size")
    add("--publish", action="store_true", help="replace these rows in the manual")
    parser.add_argument("--output", type=Path, default=report.ROOT / "build" / "benchmarks")
    options = parser.parse_args()
    if unknown := set(options.rows) - set(ROWS):
        parser.error(f"no such row: {', '.join(sorted(unknown))}")
    options.rows = options.rows or ROWS
    return options


def _check_all(options: argparse.Namespace) -> list[str]:
    def check(row: str) -> str | None:
        try:
            failure = measure(f"{rows.__name__}.{row}", 0, True, timeout=options.timeout).failure
        except MissingDataError as error:
            print(f"{row}: skipped, {error}", flush=True)
            return None
        print(f"{row}: {failure or 'the answers are right'}", flush=True)
        return row if failure else None

    # Nothing is timed, so rows may share the machine, and code need not be optimized.
    os.environ.setdefault("XLA_FLAGS", _quick_compilation())
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return list(filter(None, pool.map(check, options.rows)))


def _quick_compilation() -> str:
    from randprox_jax._core.xla.staging import UNOPTIMIZED

    return " ".join(f"--{name}={value}".lower() for name, value in UNOPTIMIZED.items())


def _measure_all(options: argparse.Namespace) -> list[str]:
    setting, failed = describe_setting(), []
    setting["repeats"] = f"{options.repeats}"
    if options.budget < float("inf"):
        setting["repeats"] += f", or fewer after {options.budget:g} s"
    folder = results.PUBLISHED if options.publish else options.output
    print(f"{setting['code']}; {setting['summary']}")
    try:
        for row in options.rows:
            module, start = f"{rows.__name__}.{row}", time.perf_counter()
            title = importlib.import_module(module).TITLE
            print(f"\n{row}: {title}", flush=True)
            try:
                outcome = measure(module, options.repeats, False, options.budget, options.timeout)
            except MissingDataError as error:
                print(f"  skipped: {error}")
                continue
            _print(outcome)
            print(f"  The row took {time.perf_counter() - start:.0f} s.", flush=True)
            results.keep(folder, row, title, setting, outcome)
            failed += [row] if outcome.failure else []
    finally:
        # An interrupted run keeps the rows that it has finished.
        if options.publish:
            report.publish()
        elif results.load(folder):
            report.write(folder)
            print(f"\nThe results, their table and their chart are in {folder}")
    return failed


def _print(outcome: Outcome) -> None:
    if outcome.failure:
        print(f"  FAILED: {outcome.failure}")
    for name, t in outcome.timings.items():
        print(
            f"  {name:<44}{t.median:9.4f} s ({t.fastest:.4f} to {t.slowest:.4f}), "
            f"first call {t.first:.2f} s, {t.peak_memory:.0f} MB"
        )
    for figure in outcome.figures:
        verdict = f" (target {figure.target}: {'met' if figure.is_met else 'MISSED'})"
        print(f"  => {figure.name}: {figure.value:.3g}{verdict if figure.target else ''}")
    for own in outcome.comparisons:
        ratios = f"warm {report.number(own.warm)}, first call {report.number(own.first)}"
        print(f"  => {own.ours} over {own.peer}{own.case and ', '}{own.case}: {ratios}")


if __name__ == "__main__":
    main()
