"""MPS, QPS and MAT-files."""

import io
import itertools

import numpy as np
import pytest
import scipy.io

from randprox_jax.io import read_program
from tests.data import data_path
from tests.io.refusal import assert_refused

INF = np.inf
CLEAN = """\
NAME example
ROWS
 N cost
 L less
 G more
 E up
 E down
COLUMNS
 x cost 1.5 less 1
 x more 2
 y cost -1 up 3
 z down 4
RHS
 rhs less 4 more 1
 rhs up 5 down 6
 rhs cost -7
RANGES
 range less 1 up 2
 range down -2
BOUNDS
 UP bound x 4
 FR bound y
 MI bound z
 UP bound z -1
QUADOBJ
 x x 2
 x y 1
 y y 3
ENDATA
"""
EXPECTED = {
    "P": [[2, 1, 0], [1, 3, 0], [0, 0, 0]],
    "q": [1.5, -1, 0],
    "offset": 7,
    "A": [[1, 0, 0], [2, 0, 0], [0, 3, 0], [0, 0, 4]],
    "lower": [3, 1, 5, 4],
    "upper": [4, INF, 7, 6],
    "bounds": [[0, -INF, -INF], [4, INF, -1]],
}


def numbers(program):
    values = {name: getattr(program, name) for name in EXPECTED}
    return {n: np.asarray(v.toarray() if n in "PA" else v).tolist() for n, v in values.items()}


def fixed(text):
    """The file in fixed columns, with spaces in names and no names for its sets."""
    names = {"x": "x 1", "less": "at most", "rhs": "", "range": "", "bound": ""}

    def card(line):
        fields = [names.get(field, field) for field in line.split()]
        fields = [""] * (not fields[0].isupper()) + fields + [""] * 4
        return " {:2} {:8}  {:8}  {:>12}   {:8}  {:>12}".format(*fields)

    return "\n".join(card(line) if line[0] == " " else line for line in text.splitlines())


def continued(text):
    """A fixed file in which a name is blank wherever it repeats that of the line before."""
    lines = text.split("\n")
    repeats = [
        a[:12] == b[:12] != "" and a[:4] == "    " for a, b in itertools.pairwise(["", *lines])
    ]
    assert sum(repeats) >= 2
    return "\n".join(
        " " * 12 + a[12:] if again else a for a, again in zip(lines, repeats, strict=True)
    )


SAME = {
    "clean": CLEAN,
    "fixed": fixed(CLEAN),
    "fixed, with names left blank": continued(fixed(CLEAN)),
    "QUADOBJ in a second part": CLEAN.replace("QUADOBJ", "ENDATA\nNAME example\nQUADOBJ"),
    "QMATRIX after ENDATA": CLEAN.replace("QUADOBJ", "ENDATA\nQMATRIX\n y x 1"),
    "a signature after ENDATA": CLEAN + "Written by a planning tool\n",
    "bounds just under 1e20": CLEAN.replace("FR bound y", "LO bound y -9.5e19").replace(
        "range down -2", "range down -2 more 9.9999e19"
    ),
    "flush left": CLEAN.replace("\n ", "\n").replace("rhs", "RHS"),
    "indented": CLEAN.replace("\n", "\n  "),
    "tabs": CLEAN.replace(" ", "\t"),
    "lower case": CLEAN.lower(),
    "sets without names": CLEAN.replace(" rhs", "").replace(" range", "").replace(" bound", ""),
    "comments": CLEAN.replace("RHS", "* sides\nRHS").replace("more 2", "more 2 $ twice"),
    "Fortran exponent": CLEAN.replace("1.5", "0.15D+01"),
    "a column in two places": CLEAN.replace(" x more 2\n", "").replace("RHS", " x more 2\nRHS"),
    "infinite bounds": CLEAN.replace("FR bound y", "LO bound y -1e30\n UP bound y Inf"),
    "free, then bounded": CLEAN.replace("MI bound z", "FR bound z"),
    "QMATRIX": CLEAN.replace("QUADOBJ", "QMATRIX\n y x 1"),
    "QSECTION": CLEAN.replace("QUADOBJ", "QSECTION cost").replace("x y 1", "y x 1"),
    "OBJNAME": CLEAN.replace("ROWS", "OBJNAME\n cost\nROWS\n N other").replace(
        "z d", "z other 9 d"
    ),
    "MIN": CLEAN.replace("ROWS", "OBJSENSE\n MIN\nROWS"),
}


@pytest.mark.parametrize("form", SAME)
def test_the_program_is_the_same(form, saved):
    program = read_program(saved(SAME[form]))
    assert numbers(program) == EXPECTED
    assert not program.maximize
    assert program.variables == ["x 1" if "fixed" in form else "x", "y", "z"]
    assert program.constraints == ["at most" if "fixed" in form else "less", "more", "up", "down"]


@pytest.mark.parametrize(
    "sense", ["OBJSENSE\n MAX", "OBJSENSE MAX", "OBJSENSE MAXIMIZE", "*SENSE:Maximize"]
)
def test_maximizing(sense, saved):
    linear = CLEAN[: CLEAN.index("QUADOBJ")] + "ENDATA"
    program = read_program(saved(linear.replace("ROWS", f"{sense}\nROWS")))
    assert (program.maximize, program.P) == (True, None)
    assert (program.q.tolist(), program.offset) == ([1.5, -1, 0], 7)


def test_small_entries_are_kept_or_told(saved):
    assert read_program(saved(CLEAN.replace("more 2", "more 2e-12"))).A[1, 0] == 2e-12
    assert read_program(saved(CLEAN.replace("more 2", "more 2e18"))).A[1, 0] == 2e18
    assert "taken as 0" in read_program(saved(CLEAN.replace("more 2", "more 2e-17"))).notes[0]


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        (" y cost", " M 'MARKER' 'INTORG'\n y cost", 12, "'y' is an integer variable"),
        ("FR bound y", "BV bound y", 22, "'y' is binary"),
        ("UP bound x 4", "SC bound x 4", 21, "'x' is semicontinuous"),
        ("QUADOBJ", "SOS", 25, "special ordered sets"),
        ("QUADOBJ", "QCMATRIX less", 25, "quadratic constraints"),
        ("QUADOBJ", "QSECTION less", 25, "constraint is quadratic"),
        ("x x 2", "x x -2", None, "not convex: the diagonal entry of 'x' is -2"),
        ("x y 1", "x z 1e-3", None, "not convex: the entry of 'x' and 'z'"),
        ("x y 1", "x y -2\n x z -1e-5\n y z -1e-5\n z z 1e-10", None, "eigenvalues of both signs"),
        ("ROWS", "OBJSENSE MAX\nROWS", None, "not concave"),
        ("x y 1", "x y 1\n y x 1", 28, "both triangles"),
        ("QUADOBJ", "QMATRIX", 27, "must be symmetric"),
        ("1.5", "1,5", 9, "'1,5' is not a number"),
        ("1.5", "nan", 9, "'nan' is not a number"),
        ("1.5", "inf", 9, "not finite"),
        ("-1 up 3", "-1 up", 11, "with a value each"),
        ("x more 2", "x mroe 2", 10, "'mroe' is not declared in ROWS"),
        ("more 1", "mroe 1", 14, "'mroe' is not declared in ROWS"),
        ("bound x 4", "bound w 4", 21, "'w' is not declared in COLUMNS"),
        ("bound x 4", "bound x", 21, "bound on 'x' is missing"),
        ("x more 2", "x less 2", 10, "given twice"),
        (" E down", " E down\n G down", 8, "given twice"),
        ("rhs up", "other up", 15, "two sets"),
        ("FR bound y", "UP bound x 5", 22, "already has another UP bound, in line 21"),
        (" MI bound z\n", "", 23, "negative upper bound"),
        ("MI bound z", "LO bound z 2", None, "'z' cannot be at least 2 and at most -1"),
        ("MI bound z", "LO bound z inf", None, "bound"),
        ("BOUNDS", "BOUNDZ", 20, "no section"),
        (" G more", " X more", 5, "N, L, G or E"),
        ("ROWS", "OBJSENSE\n UP\nROWS", 3, "MAX or MIN"),
        ("ENDATA\n", "", 28, "cut short"),
        ("QUADOBJ\n x x 2\n x y 1\n y y 3\nENDATA", "ENDATA\nQUADOBJ\n x x 2", 27, "cut short"),
        ("BOUNDS", "ENDATA\nBOUNDS", 21, "BOUNDS comes after ENDATA"),
        ("QUADOBJ", "ENDATA\nNAME example\nQUADS", 27, "'QUADS' comes after ENDATA"),
        ("QUADOBJ", "ENDATA\nQCMATRIX less", 26, "quadratic constraints"),
        ("ENDATA\n", "ENDATA\n" + CLEAN, 31, "ROWS comes after ENDATA"),
        (" x more 2", " more 2", 10, "A line of COLUMNS"),
        (CLEAN, "a,b\n1,2\n", None, "not an MPS"),
        (CLEAN, "1 1:2\n", None, "`read_samples`"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_refused(old, new, line, words, saved):
    assert CLEAN.count(old) == 1
    assert_refused(read_program, saved(CLEAN.replace(old, new)), line, words)


def test_a_fault_in_fixed_format_is_found_where_it_is(saved):
    assert_refused(read_program, saved(fixed(CLEAN.replace("z -1", "z ?"))), 24, "not a number")


def test_nothing_is_cut_off_a_line(saved):
    assert read_program(saved(CLEAN.replace(" z", " $z"))).variables == ["x", "y", "$z"]
    lines = fixed(CLEAN).split("\n")
    lines[8] += "   up        3"
    assert_refused(read_program, saved("\n".join(lines)), 9, "A line of COLUMNS")


def matlab(**changes):
    low, high = np.clip(EXPECTED["bounds"], -1e20, 1e20)
    arrays = {
        "P": np.array(EXPECTED["P"], np.uint8),
        "q": EXPECTED["q"],
        "r": 7,
        "A": scipy.sparse.csc_array(np.vstack([EXPECTED["A"], np.eye(3)])),
        "l": [*EXPECTED["lower"], *low],
        "u": [*EXPECTED["upper"], *high],
    } | changes
    scipy.io.savemat(file := io.BytesIO(), {n: a for n, a in arrays.items() if a is not None})
    return file.getvalue()


def test_a_mat_file(saved):
    assert numbers(read_program(saved(matlab()))) == EXPECTED
    nearly = matlab(u=[4, 9.9999e19, 7, 6, 4, 9e19, -1], l=[3, 1, 5, 4, 0, -9.5e19, -1e30])
    assert numbers(read_program(saved(nearly))) == EXPECTED
    assert read_program(saved(matlab(u=[4, 8e19, 7, 6, 4, INF, -1]))).upper[1] == 8e19
    for content, words in [
        (matlab(A=None), "no array A"),
        (matlab(q=[1, 2]), "shapes do not fit"),
        (matlab(q=[1, 2, np.nan]), "not finite"),
        (matlab(q="abc"), "real numbers"),
        (matlab(P=np.triu(EXPECTED["P"])), "not symmetric"),
        (matlab()[:190], "damaged"),
    ]:
        assert_refused(read_program, saved(content), None, words)


@pytest.mark.slow
def test_the_two_forms_of_each_public_program_agree():
    paths = sorted(data_path("maros_meszaros").glob("*.QPS"))
    assert paths
    for path in paths:
        text, arrays = (numbers(read_program(p)) for p in (path, path.with_suffix(".mat")))
        for form in (text, arrays):
            # The two order their rows differently.
            rows = sorted(zip(form["A"], form["lower"], form["upper"], strict=True))
            form["A"], form["lower"], form["upper"] = zip(*rows, strict=True)
        for name in EXPECTED:
            np.testing.assert_allclose(text[name], arrays[name], atol=1e-12, err_msg=path.name)
