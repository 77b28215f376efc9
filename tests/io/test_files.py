"""Compression, encodings and line ends change nothing, in any format."""

import bz2
import codecs
import gzip
import io
import lzma
import sys
import tarfile
import zipfile

import pytest

from randprox_jax.io import _bytes, _memory, read_program, read_samples
from tests.io.refusal import assert_refused

TABLE = "größe,b,y\n1.5,2,1\n-3,4,0\n"
TEXTS = {
    "table": TABLE,
    "libsvm": "1 1:1.5 2:2\n0 1:-3 2:4\n",
    "mps": "NAME\nROWS\n L r\n L s\nCOLUMNS\n x r 1.5 s -3\n y r 2 s 4\nENDATA\n",
}


def zipped(members):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return content.getvalue()


def tarred(data):
    with tarfile.open(fileobj=(content := io.BytesIO()), mode="w:gz") as archive:
        (member := tarfile.TarInfo("folder/data")).size = len(data)
        archive.addfile(member, io.BytesIO(data))
    return content.getvalue()


WAYS = {
    "plain": lambda text: text,
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
    "lzma": lambda text: lzma.compress(text.encode(), lzma.FORMAT_ALONE),
    "zip from a Mac": lambda text: zipped({"a/": "", "a/data": text, "__MACOSX/a/._data": "\0"}),
    "tar": lambda text: tarred(text.encode()),
    "UTF-16 in gzip in zip": lambda text: zipped({"a": gzip.compress(text.encode("utf-16"))}),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16, big end first": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-le"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "Windows-1252": lambda text: text.encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "no last line end": str.rstrip,
    "Ctrl-Z": lambda text: text + "\x1a",
    "blank lines": lambda text: "\n" + text.replace("\n", "\n \t\n\n"),
    "comments": lambda text: "# by me\n" + text.replace("\n", "\n# 2 more\n"),
    "title": lambda text: "Results of the year\n\n" + text,
    "typographic minus": lambda text: text.replace("-", "\u2212"),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("kind", TEXTS)
def test_the_matrix_is_the_same(kind, way, saved):
    path = saved(WAYS[way](TEXTS[kind]))
    matrix = read_program(path).A if kind == "mps" else read_samples(path).matrix
    assert (matrix if kind == "table" else matrix.toarray()).tolist() == [[1.5, 2], [-3, 4]]
    if kind == "table":
        assert read_samples(path).features == ["größe", "b"]


def test_a_code_page_is_told_and_can_be_given(saved):
    path = saved(TABLE.replace("größe", "рост").encode("cp1251"))
    assert "Line 1 is not UTF-8" in read_samples(path).notes[0]
    samples = read_samples(path, encoding="cp1251")
    assert (samples.features[0], samples.notes) == ("рост", ())
    with pytest.raises(ValueError, match="`encoding` must be"):
        read_samples(path, encoding="runes")


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(TABLE.encode()))))
    assert read_samples("-").labels.tolist() == [1, 0]


def test_content_outweighs_the_name_and_the_option_both(saved):
    assert read_samples(saved(TEXTS["libsvm"], "data.csv")).features == range(1, 3)
    times = saved("1 10:30\n2 11:45\n")
    assert_refused(read_samples, times, 1, "'10:30' is not a number", format="csv", label=1)


@pytest.mark.parametrize(
    ("content", "line", "words"),
    [
        (b"", None, "is empty"),
        (gzip.compress(TABLE.encode())[:-9], None, "gzip file is damaged"),
        (bz2.compress(TABLE.encode())[:-9], None, "bzip2 file is damaged"),
        (lzma.compress(TABLE.encode())[:-20], None, "xz file is damaged"),
        (zipped({"a": TABLE})[:-30], None, "zip file is damaged"),
        (zipped({"train": TABLE, "test": TABLE}), None, "holds 2 files"),
        (zipped({"[Content_Types].xml": "", "xl/workbook.xml": ""}), None, "as CSV"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", 3, "not text"),
        (TABLE.encode("utf-16")[:-1], 3, "not valid utf-16"),
        (TEXTS["mps"], None, "`read_program`"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_refused(content, line, words, saved):
    assert_refused(read_samples, saved(content), line, words)


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lambda data: zipped({"a": data})])
def test_what_unpacks_to_more_than_the_memory(pack, saved, monkeypatch):
    for module in (_bytes, _memory):
        monkeypatch.setattr(module, "memory_size", lambda: 100_000)
    assert_refused(read_samples, saved(pack(b"1,2\n" * 50_000)), None, "of memory")


def test_a_missing_extra_is_named(saved, monkeypatch):
    for module in ("sklearn.datasets", "highspy"):
        monkeypatch.setitem(sys.modules, module, None)
    for read, kind in ((read_samples, "libsvm"), (read_program, "mps")):
        with pytest.raises(ImportError, match=r"install randprox-jax with the extra \[data\]"):
            read(saved(TEXTS[kind]))
    assert read_samples(saved(TABLE)).labels.tolist() == [1, 0]
