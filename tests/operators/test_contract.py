"""One contract for all operators, against the matrix of an independent NumPy action."""

import functools
import inspect

import jax
import numpy as np
import pytest

from randprox_jax import operators as op
from randprox_jax._core import tree
from randprox_jax._core.dtypes import is_weak
from randprox_jax._core.shapes import leading_length, like_of
from tests.operators.cases import CASES, random

DOUBLE, SINGLE = np.dtype("float64"), np.dtype("float32")
quick_jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
every_case = pytest.mark.parametrize("case", CASES, ids=lambda case: case.name.replace(" ", "_"))


def ravel(x):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(x)])


def coordinates(x, like):
    """The real parts of x, and its imaginary parts where `like` is complex."""
    split = jax.tree.map(lambda a, b: (a.real, a.imag)[: 1 + np.iscomplexobj(b)], x, like)
    return ravel(split)


def matrix_of(linear_map, x):
    """The matrix over the reals."""
    leaves, structure = jax.tree.flatten(x)
    image, columns = linear_map(x), []
    for k, leaf in enumerate(leaves):
        for unit in (1, 1j)[: 1 + np.iscomplexobj(leaf)]:
            for place in np.ndindex(leaf.shape):
                point = [np.zeros_like(leaf) for leaf in leaves]
                point[k][place] = unit
                columns.append(coordinates(linear_map(structure.unflatten(point)), image))
    return np.stack(columns, axis=1)


def cast(value, dtype):
    def cast_leaf(leaf):
        leaf = np.asarray(leaf)
        kinds = {"f": dtype, "c": np.result_type(dtype, np.complex64)}
        return leaf.astype(kinds.get(leaf.dtype.kind, leaf.dtype))

    return jax.tree.map(cast_leaf, value)


def take(u, indices):
    return jax.tree.map(lambda leaf: leaf[indices], u)


def measure(case, numbers, x, u, indices):
    """All that the operator says, from one program in which it is also built."""
    K, like = case.build(numbers), like_of(x)
    said = {"image": K(x), "adjoint": K.adjoint(u), "transposed": K.T(u)}
    said |= {"added": K.add_adjoint(x, u), "norm": K.norm(), "spectrum": K.spectrum()}
    said |= {"frame": K.frame_bound, "isometry": K.isometry_bound}
    if (form := K.diagonalization(like)) is not None:
        said["diagonalized"] = form.basis.adjoint(tree.scale(form.eigenvalues, form.basis(x)))
    if leading_length(u):
        said["row norms"] = K.squared_row_norms(like)
    if K.has_rows:
        blocks = [(K.rows(at, like), take(u, at)) for at in (indices, indices[:1])]
        said["rows"] = [(L(x), L.adjoint(part), L.add_adjoint(x, part)) for L, part in blocks]
    if K.has_entries:
        matrix = K.as_sparse(like)
        said["entries"] = matrix(np.eye(matrix.shape[1], dtype=x_dtype(x)))
    said["exact"] = K.exact_spectrum()
    return said


def x_dtype(x):
    return np.result_type(*(leaf.dtype for leaf in jax.tree.leaves(x)))


@every_case
@pytest.mark.parametrize("dtype", [DOUBLE, pytest.param(SINGLE, marks=pytest.mark.slow)], ids=str)
def test_contract(case, dtype):
    x, numbers = cast(case.x, dtype), cast(case.numbers, dtype)
    act = lambda x: case.act(x, cast(numbers, DOUBLE))  # noqa: E731
    image = act(cast(x, DOUBLE))
    u = jax.tree.map(lambda leaf: cast((leaf + 1) * random.normal(size=leaf.shape), dtype), image)
    indices = np.arange(leading_length(u) or 1)[::-2]
    said = jax.device_get(quick_jit(functools.partial(measure, case))(numbers, x, u, indices))
    matrix, tolerance = matrix_of(act, cast(x, DOUBLE)), 200 * np.finfo(dtype).eps

    def assert_close(actual, expected):
        np.testing.assert_allclose(actual, expected, atol=tolerance * max(1, abs(expected).max()))

    abilities = ("rows", "entries", "frame", "isometry", "diagonalized", "exact")
    assert {name for name in abilities if said.get(name) is not None} == set(case.can.split())

    assert jax.tree.map(np.shape, said["image"]) == jax.tree.map(np.shape, image)
    assert_close(ravel(said["image"]), ravel(image))
    adjoint = matrix.T @ coordinates(u, image)
    for name in ("adjoint", "transposed"):
        assert_close(coordinates(said[name], x), adjoint)
        assert jax.tree.map(lambda a: a.dtype, said[name]) == jax.tree.map(lambda a: a.dtype, x)
    assert_close(coordinates(said["added"], x), coordinates(x, x) + adjoint)

    check_bounds(said["norm"], said["spectrum"], matrix)
    gram = matrix.T @ matrix
    if said["frame"] is not None:
        assert_close(matrix @ matrix.T, said["frame"] * np.eye(len(matrix)))
    if said["isometry"] is not None:
        assert_close(gram, said["isometry"] * np.eye(len(gram)))
    if "diagonalized" in said:
        assert_close(coordinates(said["diagonalized"], x), gram @ coordinates(x, x))

    def rows_at(at):
        return matrix_of(lambda x: take(act(x), at), cast(x, DOUBLE))

    for i, bound in enumerate(said.get("row norms", ())):
        square = np.linalg.norm(rows_at([i]), 2) ** 2
        assert square <= bound * (1 + tolerance)
        # Sums and stacks add the bounds of their parts, each of which is tight.
        assert "rows" not in said or bound <= 3 * square or "sum" in case.name
    for at, (rows, back, added) in zip((indices, indices[:1]), said.get("rows", ()), strict=False):
        assert_close(ravel(rows), ravel(take(image, at)))
        expected = rows_at(at).T @ coordinates(take(u, at), take(image, at))
        assert_close(coordinates(back, x), expected)
        assert_close(coordinates(added, x), coordinates(x, x) + expected)
    if "entries" in said:
        assert_close(said["entries"] @ ravel(x), ravel(image))
        assert_close(said["entries"].conj().T @ ravel(u), ravel(said["adjoint"]))


def check_bounds(norm, spectrum, matrix):
    values = np.linalg.svdvals(matrix)
    rounding = 1 + 8 * np.finfo(float).eps
    assert values[0] <= float(norm) * rounding <= 1.05 * values[0]
    assert values[0] ** 2 <= spectrum.largest * (1 + 4 * np.finfo(norm.dtype).eps)
    room = 1 + 8 * np.finfo(norm.dtype).eps
    rows, columns = matrix.shape
    assert 0 <= spectrum.smallest_input <= room * values[-1] ** 2 * (rows >= columns)
    assert 0 <= spectrum.smallest_output <= room * values[-1] ** 2 * (rows <= columns)
    resolved = values[values**2 > np.finfo(norm.dtype).eps * values[0] ** 2]
    assert 0 <= spectrum.smallest_positive <= room * resolved[-1] ** 2


@every_case
def test_single_precision_is_kept(case):
    x, numbers = cast(case.x, SINGLE), cast(case.numbers, SINGLE)

    def results(numbers, x):
        K = case.build(numbers)
        said = [K(x), K.adjoint(K(x)), K.add_adjoint(x, K(x))]
        if K.has_rows:
            block = K.rows(np.array([0]), like_of(x))
            said += [block(x), block.adjoint(block(x)), block.add_adjoint(x, block(x))]
        if jax.tree.leaves(numbers) or is_weak((K, K.domain())):
            said.append(K.norm() * np.float32(1))
        return said

    leaves = jax.tree.leaves(jax.eval_shape(results, numbers, x))
    assert {np.finfo(leaf.dtype).dtype for leaf in leaves} == {SINGLE}


def test_every_exported_operator_has_a_case():
    def classes(K):
        inner = jax.tree.leaves(K, is_leaf=lambda n: isinstance(n, op.Operator) and n is not K)
        return {type(K)}.union(*(classes(n) for n in inner if isinstance(n, op.Operator)))

    covered = set()
    for case in CASES:
        jax.eval_shape(lambda n, case=case: covered.update(classes(case.build(n))), case.numbers)
    exported = {value for name in op.__all__ if inspect.isclass(value := getattr(op, name))}
    assert exported - covered == {op.Operator}
