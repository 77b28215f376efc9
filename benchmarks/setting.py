"""The code, the hardware and the versions that a measurement belongs to."""

import datetime
import importlib.metadata
import importlib.util
import os
import platform
import re
import subprocess
import sys
import tomllib
from pathlib import Path

_PROJECT = Path(__file__).parents[1] / "pyproject.toml"


def describe_setting() -> dict:
    """When, on what code and machine, and with which JAX, NumPy, SciPy and peers."""
    project = tomllib.loads(_PROJECT.read_text())
    peers = project["dependency-groups"]["bench"]
    names = ["jax", "numpy", "scipy", *(peer.split("==")[0] for peer in peers)]
    names += ["prox_tv"] if importlib.util.find_spec("prox_tv") else []
    versions = {name: importlib.metadata.version(name) for name in names}
    summary = (
        f"Python {platform.python_version()}, JAX {versions['jax']} on {_device()}, "
        f"{os.cpu_count()} cores of {_processor()}"
    )
    return {
        "started": f"{datetime.datetime.now(datetime.UTC):%Y-%m-%d %H:%M}",
        "code": f"{project['project']['version']}, {_commit()}",
        "summary": summary,
        "versions": versions,
    }


def _commit() -> str:
    def git(*arguments: str) -> str:
        return subprocess.check_output(["git", *arguments], cwd=_PROJECT.parent, text=True).strip()

    try:
        measured = "randprox_jax", "benchmarks", ":!benchmarks/results"
        changes = " with uncommitted changes" if git("status", "--short", "--", *measured) else ""
        return f"commit {git('rev-parse', '--short', 'HEAD')}{changes}"
    except (OSError, subprocess.CalledProcessError):
        return "commit unknown"


def _device() -> str:
    # Asked in another process, so that this one holds no accelerator while the contenders run.
    question = "import jax; print(jax.devices()[0].device_kind)"
    return subprocess.check_output([sys.executable, "-c", question], text=True).strip()


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    return names[0] if names else platform.machine()
