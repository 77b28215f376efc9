"""Public data sets, read from the folder that RANDPROX_DATA names."""

import functools
import lzma
import os
from pathlib import Path

import pytest
from sklearn.datasets import load_svmlight_file


def data_path(relative):
    """A file of the data folder; skips the test if there is none."""
    folder = os.environ.get("RANDPROX_DATA")
    if not folder:
        pytest.skip("RANDPROX_DATA does not name a folder with the LIBSVM and Netlib files")
    return Path(folder) / relative


@functools.cache
def libsvm(name):
    """The CSR matrix and the labels of "heart_scale", "mushrooms", "a9a" or "news20"."""
    path = data_path(f"libsvm/{name}")
    with path.open("rb") if path.exists() else lzma.open(path.with_suffix(".xz")) as file:
        return load_svmlight_file(file, zero_based=False)
