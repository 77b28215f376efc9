"""Running a test on four CPU devices, which a process can only get before JAX starts."""

import functools
import importlib
import multiprocessing
import os
import threading
from concurrent.futures import ProcessPoolExecutor

import jax


def on_four_devices(test):
    """The test, run in a process that all such tests share."""

    @functools.wraps(test)
    def remote(**arguments):
        _worker().submit(_run, test.__module__, test.__name__, arguments).result(timeout=600)

    return remote


@functools.cache
def _worker():
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), initializer=_start)


def _end_with_parent():
    """pytest may kill a worker that is slow to exit, which would leave this process waiting."""
    multiprocessing.parent_process().join()
    os._exit(0)


def _start():
    threading.Thread(target=_end_with_parent, daemon=True).start()
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 4)
    importlib.import_module("tests.conftest")
    # Programs are read by the scopes in their metadata, which a cached one may have from elsewhere.
    jax.config.update("jax_include_full_tracebacks_in_locations", True)
    jax.config.update("jax_compilation_cache_include_metadata_in_key", True)


def _run(module, name, arguments):
    getattr(importlib.import_module(module), name).__wrapped__(**arguments)
