"""Run a script in several processes of this machine, joined by `jax.distributed`."""

import argparse
import os
import sys

from ._launcher import launch


def main() -> int:
    parser = argparse.ArgumentParser("python -m randprox_jax.distributed", description=__doc__)
    parser.add_argument("-n", "--processes", type=_count, default=2, help="2 by default")
    parser.add_argument("-d", "--devices", type=_count, help="CPU devices in each; 1 by default")
    parser.add_argument("script", help="a Python file, which every process runs")
    parser.add_argument("arguments", nargs=argparse.REMAINDER, help="passed on to the script")
    options = parser.parse_args()
    if not os.path.isfile(options.script):
        parser.error(f"there is no file {options.script}")
    return launch([options.script, *options.arguments], options.processes, options.devices)


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, got {text}")
    return int(text)


if __name__ == "__main__":
    sys.exit(main())
