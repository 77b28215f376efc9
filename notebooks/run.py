"""Execute notebooks and store their outputs: `python notebooks/run.py [--reduced] [FILE ...]`."""

import argparse
import os
import tempfile
from pathlib import Path

import nbformat
from jupyter_client import AsyncKernelManager
from nbclient import NotebookClient

KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}


def execute(notebook: nbformat.NotebookNode, full: bool) -> None:
    """Replace the outputs, and keep nothing that tells the time or the machine."""
    with tempfile.TemporaryDirectory() as folder:
        local = {"transport": "ipc", "ip": f"{folder}/kernel"} if os.name == "posix" else {}
        manager = AsyncKernelManager(kernel_name=KERNEL["name"], **local)
        client = NotebookClient(notebook, manager, record_timing=False, coalesce_streams=True)
        client.execute(cleanup_kc=True, env={**os.environ, "RANDPROX_FULL": str(int(full))})
    notebook.metadata = {"kernelspec": KERNEL, "language_info": {"name": "python"}}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="by default, all of them")
    parser.add_argument("--reduced", action="store_true", help="run the size that CI runs")
    options = parser.parse_args()
    for path in options.files or sorted(Path(__file__).parent.glob("*.ipynb")):
        print(path.name, flush=True)
        notebook = nbformat.read(path, as_version=4)
        execute(notebook, full=not options.reduced)
        nbformat.write(notebook, path)


if __name__ == "__main__":
    main()
