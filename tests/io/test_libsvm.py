"""LIBSVM files as people save them."""

import numpy as np
import pytest

from randprox_jax.io import read_samples
from tests.data import data_path, libsvm
from tests.io.refusal import assert_refused

CLEAN = "+1 1:0.5 3:-2\n-1\n-1 2:1e3\n"
SAME = {
    "clean": CLEAN,
    "from 0": "1 0:0.5 2:-2\n-1\n-1 1:1e3\n",
    "other labels": "2 1:0.5 3:-2\n1\n1.0 2:1e3\n",
    "words": "spam 1:0.5 3:-2\nham\nham 2:1e3\n",
    "qid and comments": "# 3 rows\n1 qid:7 1:.5 3:-2 # id 4:1\n0 qid:7\n0 qid:8 2:1000#x\n",
    "tabs and spaces": " 1\t1:0.5  3:-2 \n-1 \n-1\t2:1e3\t\n",
    "out of order": "1 3:-2 1:0.5\n-1\n-1 2:1e3\n",
}


@pytest.mark.parametrize("form", SAME)
def test_the_samples_are_the_same(form, saved):
    samples = read_samples(saved(SAME[form]), binary=True)
    assert samples.matrix.toarray().tolist() == [[0.5, 0, -2], [0, 0, 0], [0, 1000, 0]]
    assert samples.labels.tolist() == [1, -1, -1]
    assert list(samples.features) == ([0, 1, 2] if form == "from 0" else [1, 2, 3])


@pytest.mark.parametrize("label", ["0", "ham"])
def test_a_first_sample_without_features_is_no_title(label, saved):
    samples = read_samples(saved(f"{label}\nspam 1:2\n{label} 1:3\n"), positive="spam")
    assert samples.labels.tolist() == [-1, 1, -1]


@pytest.mark.parametrize(
    ("last", "words"),
    [
        ("1 1000000000000:1", "index 1000000000000 would need about"),
        (f"1 {'9' * 400}:1", "of memory"),
        ("1 2:", "At index 2, a value is missing"),
        ("1 2:nan", "a value is missing ('nan')"),
        ("1 2:1e999", "too large"),
        ("1 2:0,5", "'0,5' is not a number"),
        ("1 2", "'2' is not index:value"),
        ("1 -2:1", "'-2:1' is not index:value"),
        ("1 2:1 2:3", "index 2 occurs twice"),
        ("1,234 2:1", "not one label"),
        ("1:1 2:1", "label is missing"),
        ("nan 2:1", "a value is missing"),
        ("7 2:1", "3 classes"),
    ],
    ids=lambda text: text[:20],
)
def test_refused(last, words, saved):
    assert_refused(read_samples, saved(f"# title\n{CLEAN}1\n\n{last}"), 7, words, binary=True)


def test_an_option_for_tables_is_not_passed_over(saved):
    assert_refused(read_samples, saved(CLEAN), None, "`label` is for tables", label=1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["heart_scale", "mushrooms", "a9a", "news20"])
def test_public_files(name):
    path = data_path(f"libsvm/{name}")
    samples = read_samples(path if path.exists() else path.with_suffix(".xz"))
    matrix, labels = libsvm(name)
    assert samples.matrix.shape == matrix.shape
    assert (samples.matrix != matrix).nnz == 0
    assert np.array_equal(samples.labels, labels)
