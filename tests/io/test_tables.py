"""Tables as people save them."""

import io

import numpy as np
import pytest

from randprox_jax.io import read_samples
from tests.io.refusal import assert_refused

MATRIX, LABELS = [[1.5, -2], [1234.25, 0.5], [7, 1e-3]], [0.5, 2, -1]
BODY = "1.5,-2,0.5\n1234.25,.5,2\n7,1E-3,-1\n"
CLEAN, NAMED, NUMBERED = "a,b,c\n" + BODY, ["a", "b"], [1, 2]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def each_line(text, pattern, first=0):
    return "".join(pattern.format(line, i) + "\n" for i, line in enumerate(text.split(), first))


SAME = {
    "clean": (CLEAN, NAMED),
    "no header": (BODY, NUMBERED),
    "tabs": (CLEAN.replace(",", "\t"), NAMED),
    "bars": (CLEAN.replace(",", " | "), NAMED),
    "spaces": (each_line(CLEAN, "  {} ").replace(",", "   "), NAMED),
    "spaces after commas": (CLEAN.replace(",", ", "), NAMED),
    "quotes": (each_line(CLEAN, '"{}"').replace(",", '","'), NAMED),
    "decimal commas": (EUROPEAN, NAMED),
    "decimal commas, no header": (EUROPEAN[6:], NUMBERED),
    "decimal commas and spaces": (EUROPEAN.replace(";", " "), NAMED),
    "decimal commas in quotes": (each_line(EUROPEAN, '"{}"').replace(";", '","'), NAMED),
    "thousands with points": (EUROPEAN.replace("1234", "1.234"), NAMED),
    "thousands with spaces": (EUROPEAN.replace("1234", "1\u00a0234"), NAMED),
    "thousands with commas": (CLEAN.replace("1234.25", '"1,234.25"'), NAMED),
    "Excel's hint": ("sep=;\n" + EUROPEAN, NAMED),
    "padded title": ("Report 2024,,\n,,\n" + CLEAN, NAMED),
    "title, no header": ("Sales, by region\n" + BODY, NUMBERED),
    "details with numbers": ("2024\nRows,3\n" + CLEAN, NAMED),
    "groups and units": ("In,,Out\na,b,c\ncm,cm,kg\n" + BODY, NAMED),
    "empty rows and columns": (each_line(CLEAN, ",{},,") + ",,,,,\n", NAMED),
    "comments after values": ("a,b,c\n" + each_line(BODY, "{} # fine, I think"), NAMED),
    "NumPy": ("# a,b,c\n" + BODY, NAMED),
    "pandas": (",a,b,c\n" + each_line(BODY, "{1},{0}"), NAMED),
    "R": ('"a","b","c"\n' + each_line(BODY, '"{1}",{0}', 1), NAMED),
    "R's write.table": (
        ('"a","b","c"\n' + each_line(BODY, '"{1}",{0}', 1)).replace(",", " "),
        NAMED,
    ),
    "title of as many cells": (
        "Sales, by region, 2024 to date\nlabel,a,b\n.5,1.5,-2\n2,1234.25,.5\n-1,7,.001\n",
        NAMED,
    ),
    "years": ("2023,2024,c\n" + BODY, ["2023", "2024"]),
    "break in a name": ('"a\nin cm",b,c\n' + BODY, ["a in cm", "b"]),
    "labels first": ("y,a,b\n.5,1.5,-2\n2,1234.25,.5\n-1,7,.001\n", NAMED),
    "labels between": ("a,Target,b\n1.5,.5,-2\n1234.25,2,.5\n7,-1,.001\n", NAMED),
}


@pytest.mark.parametrize("form", SAME)
def test_the_samples_are_the_same(form, saved):
    text, features = SAME[form]
    samples = read_samples(saved(text))
    assert (samples.matrix.tolist(), samples.labels.tolist()) == (MATRIX, LABELS)
    assert samples.features == features


@pytest.mark.parametrize("separator", [",", " ", "\t", ";"])
def test_every_digit_survives_in_a_table_longer_than_is_inspected(separator, saved):
    table = np.random.default_rng(0).normal(size=(1000, 5)) * np.geomspace(1e-200, 1e200, 5)
    np.savetxt(text := io.StringIO(), table, delimiter=separator)
    samples = read_samples(saved(text.getvalue()))
    assert np.array_equal(np.column_stack([samples.matrix, samples.labels]), table)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (SAME["padded title"][0], "title: line 1"),
        (SAME["thousands with points"][0], "'1.234,25' in line 3 is 1234.25"),
        (SAME["pandas"][0], "first column has no name"),
        (SAME["NumPy"][0], "comment in line 1"),
        (CLEAN + "#7,8,9\n", "like samples, from line 5"),
    ],
)
def test_what_is_skipped_or_assumed_is_told(text, words, saved):
    (note,) = read_samples(saved(text)).notes
    assert words in note
    assert read_samples(saved(CLEAN)).notes == ()


@pytest.mark.parametrize("label", ["a", "A", 1, "1", -3])
def test_the_column_of_labels(label, saved):
    samples = read_samples(saved(CLEAN), label=label)
    assert (samples.label_column, samples.features) == ("a", ["b", "c"])
    assert samples.labels.tolist() == [1.5, 1234.25, 7]


def test_columns_of_text_can_be_left_out(saved):
    text = 'room\ta\tc\tremark\nRoom 12\t1\t2\nRoom 7\t3\t4\t"see\nabove"\nHall\t5\t6\n'
    samples = read_samples(saved(text), ignore=["room", 4])
    assert (samples.matrix.tolist(), samples.labels.tolist()) == ([[1], [3], [5]], [2, 4, 6])


NUMBERED_ROWS = "price sales\n1 5 6\n2 7 8\n"


def test_options_settle_what_is_ambiguous(saved):
    path = saved("1.234;1\n5.678;2\n")
    assert read_samples(path, decimal=".").matrix.tolist() == [[1.234], [5.678]]
    assert read_samples(path, decimal=",").matrix.tolist() == [[1234], [5678]]
    path = saved("0,1,2\n" + BODY)
    assert read_samples(path, header=True).labels.tolist() == LABELS
    assert read_samples(path, header=False).labels.tolist() == [2, *LABELS]
    path = saved(NUMBERED_ROWS)
    assert read_samples(path, header=True).matrix.tolist() == [[5], [7]]
    assert read_samples(path, header=False).matrix.tolist() == [[1, 5], [2, 7]]
    assert read_samples(saved(CLEAN.replace(",", ":")), separator=":").labels.tolist() == LABELS


@pytest.mark.parametrize(
    ("first", "second", "classes"),
    [
        ("1", "0", (0, 1)),
        ("+1", "-1", (-1, 1)),
        ("4.0", "2", (2, 4)),
        ("10", "9", (9, 10)),
        ("yes", "No", ("No", "yes")),
        ("+", "-", ("-", "+")),
        ("TRUE", "FALSE", ("FALSE", "TRUE")),
    ],
)
def test_any_two_classes(first, second, classes, saved):
    path = saved(f"1.5,{first}\n2,{second}\n3,{first}\n")
    samples = read_samples(path, binary=True)
    assert (samples.labels.tolist(), samples.classes) == ([1, -1, 1], classes)
    samples = read_samples(path, positive=second)
    assert (samples.labels.tolist(), samples.classes) == ([-1, 1, -1], classes[::-1])


def test_one_class_against_the_rest(saved):
    samples = read_samples(saved("1,cat\n2,dog\n3,eel\n"), positive="dog")
    assert (samples.labels.tolist(), samples.classes) == ([-1, 1, -1], (None, "dog"))


BINARY = {"binary": True}
REFUSED = {
    "empty cell": (CLEAN.replace(".5,2", ",2"), 3, "column 'b', a value is missing", {}),
    "short row": (CLEAN + "1,2\n", 5, "column 'c', a value is missing", {}),
    "short first row": ("1\n" + BODY, 1, "column 2, a value is missing", {}),
    "long row": (CLEAN + "1,2,3,4\n", 5, "4 values", {}),
    "NaN": (CLEAN.replace("7", "NaN"), 4, "missing ('NaN')", {}),
    "first row of NA": ("NA,NA,NA\n" + BODY, 1, "missing ('NA')", {}),
    "error, not comment": (CLEAN.replace("7", "#DIV/0!"), 4, "missing ('#DIV/0!')", {}),
    "infinity": (CLEAN.replace("7", "1e999"), 4, "not finite", {}),
    "underscore": (CLEAN.replace("7", "2024_01"), 4, "'2024_01' is not a number", {}),
    "slip in the first row": (BODY.replace("-2", "x"), 1, "'x' is not a number", {}),
    "slip in the only number": ("a,c\nx,yes\n1,no\n2,yes\n", 2, "'x' is not a number", BINARY),
    "text column": ("town,a,c\nRome,1,2\nOslo,3,4\n", 2, "column 'town', 'Rome' is not", {}),
    "ambiguous point": ("1.234;1\n5.678;2\n", 1, "may mean 1.234 or 1234", {}),
    "ambiguous comma": ('a,c\n"1,234",1\n', 2, "may mean 1.234 or 1234", {}),
    "mixed marks": ("1.5;1\n2,5;2\n", 2, "'2,5' is not a number with the decimal mark '.'", {}),
    "mixed marks in labels": ("1,5;1\n2;2.5\n", 2, "with the decimal mark ','", {}),
    "commas for both": ("a,b\n1,5,2,5\n3,5,4,5\n", 1, "2 names, but the samples have 4", {}),
    "spaces in thousands": ("1 234\t5 678\t1\n2 345\t6 789\t2\n", 1, "'1 234' is not", {}),
    "numbered columns": ("0,1,2\n" + BODY, 1, "`header`", {}),
    "numbered rows": (NUMBERED_ROWS, 1, "`header`", {}),
    "totals": (",a,c\nx,1,2\ny,3,4\nTotal,4,6\n", 4, "sums up", {}),
    "stray quote": ('n,a,c\n"w",0,0\n"x,1,2\n"y",3,4\n', 3, "quote", {"ignore": "n"}),
    "header alone": ("a,b,c\n", None, "no samples", {}),
    "one column": ("1\n2\n", None, "two columns", {}),
    "unknown column": (CLEAN, None, "named 'a', 'b', 'c'", {"label": "d"}),
    "column 0": (CLEAN, None, "numbered 1 to 3", {"label": 0}),
    "two label columns": ("label,class,a\n" + BODY, None, "`label`", {}),
    "words to regress on": ("1,no\n2,yes\n", 1, "must be numbers", {}),
    "one class": ("1,a\n2,a\n", None, "one class", BINARY),
    "three classes": ("1,a\n2,b\n3,a\n4,c\n5,b\n", 4, "3 classes ('a', 'b', 'c')", BINARY),
    "missing class": ("1,a\n2,?\n", 2, "missing ('?')", BINARY),
    "absent class": ("1,a\n2,b\n", None, "No sample has the label 'c'", {"positive": "c"}),
}


@pytest.mark.parametrize("fault", REFUSED)
def test_refused(fault, saved):
    text, line, words, options = REFUSED[fault]
    assert_refused(read_samples, saved(text), line, words, **options)
