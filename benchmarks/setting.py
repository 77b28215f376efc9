"""The hardware and the versions that a measurement belongs to."""

import importlib.metadata
import os
import platform
import re
import subprocess
import sys
import tomllib
from pathlib import Path

_PROJECT = Path(__file__).parents[1] / "pyproject.toml"


def describe_setting() -> dict:
    """A line for readers, and the version of JAX, NumPy, SciPy and every peer."""
    peers = tomllib.loads(_PROJECT.read_text())["dependency-groups"]["bench"]
    names = ["jax", "numpy", "scipy", *(peer.split("==")[0] for peer in peers)]
    versions = {name: importlib.metadata.version(name) for name in names}
    summary = (
        f"Python {platform.python_version()}, JAX {versions['jax']} on {_device()}, "
        f"{os.cpu_count()} cores of {_processor()}"
    )
    return {"summary": summary, "versions": versions}


def _device() -> str:
    # Asked in another process, so that this one holds no accelerator while the contenders run.
    question = "import jax; print(jax.devices()[0].device_kind)"
    return subprocess.check_output([sys.executable, "-c", question], text=True).strip()


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    return names[0] if names else platform.machine()
