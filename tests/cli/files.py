"""The files that the command is run on. They share their shapes, and so their compiled programs."""

import numpy as np

_random = np.random.default_rng(0)
A = _random.normal(size=(30, 4)).round(3)
B = (A @ [2, 0, 0, -1] + 3 + _random.normal(size=30)).round(3)
SIGNS = np.where(B > 2.5, 1, -1)


def _table(labels):
    rows = (",".join(map(str, [*row, label])) for row, label in zip(A, labels, strict=True))
    return "\n".join(["age,size,rooms,noise,price", *rows])


def _libsvm(labels):
    pairs = (" ".join(f"{j}:{value}" for j, value in enumerate(row, 1)) for row in A)
    return "\n".join(f"{label} {row}" for label, row in zip(labels, pairs, strict=True))


PROGRAM = """\
NAME shop
OBJSENSE
 MAX
ROWS
 N profit
 L wood
 G orders
COLUMNS
 chairs profit 3 wood 1
 chairs orders 1
 tables profit 5 wood 3
 tables orders 1
RHS
 rhs wood 12 orders 2
 rhs profit -10
BOUNDS
 UP bound chairs 6
ENDATA
"""

FILES = {
    "houses.csv": _table(B),
    "sold.csv": _table(np.where(SIGNS > 0, "sold", "kept")),
    "sold.txt": _libsvm(np.where(SIGNS > 0, 4, 2)),
    "shop.mps": PROGRAM,
    "infeasible.mps": PROGRAM.replace("orders 2", "orders 20"),
    "unbounded.mps": PROGRAM.replace(" L wood", " G wood"),
    "concave.qps": PROGRAM.replace(
        "ENDATA", "QUADOBJ\n chairs chairs -0.4\n chairs tables 0.1\n tables tables -0.6\nENDATA"
    ),
}
