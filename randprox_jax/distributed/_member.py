"""One launched process: it joins the others, and then runs the script."""

import os
import runpy
import sys
import threading
import traceback
from typing import NoReturn

import jax


def main(coordinator: str, processes: str, index: str, script: str, *arguments: str) -> None:
    threading.Thread(target=_end_with_launcher, args=(os.dup(0),), daemon=True).start()
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    # This service would swallow SIGTERM.
    jax.config.update("jax_enable_preemption_service", False)
    jax.distributed.initialize(
        coordinator,
        int(processes),
        int(index),
        cluster_detection_method="deactivate",
        coordinator_bind_address=coordinator,
    )
    sys.argv, sys.path[0] = [script, *arguments], os.path.dirname(os.path.abspath(script))
    try:
        runpy.run_path(script, run_name="__main__")
    except SystemExit as ending:
        if isinstance(ending.code, str):
            print(ending.code, file=sys.stderr)
        if ending.code:
            _fail(ending.code if isinstance(ending.code, int) else 1)
    except BaseException as error:
        traceback.print_exc()
        _fail(130 if isinstance(error, KeyboardInterrupt) else 1)


def _end_with_launcher(pipe: int) -> None:
    os.read(pipe, 1)
    os._exit(1)


def _fail(status: int) -> NoReturn:
    # A normal exit waits for the other processes, which may be waiting for this one.
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(status)


if __name__ == "__main__":
    main(*sys.argv[1:])
