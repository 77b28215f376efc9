"""Every kind of operator, with its action written independently in NumPy."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.signal
import scipy.sparse
import scipy.sparse.linalg
from jax.experimental import sparse

from randprox_jax import operators as op


@dataclasses.dataclass(frozen=True)
class Case:
    """build(numbers) acts on an x shaped like `x` as act(x, numbers) does.

    `can` lists the abilities: "rows", "entries", "frame", "isometry", "diagonalized", and "exact"
    for a norm that takes no estimate.
    """

    name: str
    build: Callable[[Any], Any]
    act: Callable[[Any, Any], Any]
    x: Any
    can: str = ""
    numbers: Any = ()


random = np.random.default_rng(0)


def real(*shape):
    return random.normal(size=shape)


def cplx(*shape):
    return real(*shape) + 1j * real(*shape)


def thinned(matrix):
    return matrix * (random.random(matrix.shape) < 0.5)


def forward(x, axis):
    return np.diff(x, axis=axis, append=np.take(x, [-1], axis))


def backward(w, axis):
    inner = np.delete(w, -1, axis)
    return np.diff(inner, axis=axis, prepend=0, append=0)


def gradient(x, axes=2):
    return tuple(forward(x, axis) for axis in range(axes))


def symmetrized(w):
    mixed = (backward(w[1], 0) + backward(w[0], 1)) / np.sqrt(2)
    return backward(w[0], 0), backward(w[1], 1), mixed


def haar(x):
    if x.size == 1:
        return x
    for axis, n in enumerate(x.shape):
        pairs = np.eye(n // 2)
        step = np.eye(n)
        step[: n // 2, : n // 2 * 2] = np.kron(pairs, [1, 1]) / np.sqrt(2)
        step[n // 2 : n - n // 2] = np.eye(n)[n // 2 * 2 :]
        step[n - n // 2 :] = np.pad(np.kron(pairs, [1, -1]), ((0, 0), (0, n % 2))) / np.sqrt(2)
        x = np.moveaxis(np.tensordot(step, x, (1, axis)), 0, axis)
    sums = tuple(slice((n + 1) // 2) for n in x.shape)
    x[sums] = haar(x[sums])
    return x


def periodic(x, kernel):
    origin = [(k - 1) // 2 - k // 2 for k in kernel.shape]
    return scipy.ndimage.convolve(x, kernel, mode="wrap", origin=origin)


def convolution(mode, kernel, x):
    def act(x, kernel):
        if mode == "periodic":
            return periodic(x, kernel)
        return scipy.signal.convolve(x, kernel, mode, method="direct")

    can = "entries exact diagonalized" if mode == "periodic" else "entries"
    name = f"{mode} convolution of {kernel.size} taps"
    return Case(name, lambda k: op.Convolution(k, x.shape, mode), act, x, can, kernel)


def radon(x, angles, detectors):
    down, right = (np.arange(n) - (n - 1) / 2 for n in x.shape[:2])
    cos, sin = (own(angles)[:, None, None, None] for own in (np.cos, np.sin))
    places = (np.arange(detectors) - (detectors - 1) / 2)[:, None, None]
    larger = np.maximum(abs(cos), abs(sin))
    weights = np.maximum(0, 1 - abs(right * cos - down[:, None] * sin - places) / larger) / larger
    return np.tensordot(weights, x, 2)


def lineax_function(A):
    like = jax.ShapeDtypeStruct((4,), A.dtype)
    return op.as_operator(lineax.FunctionLinearOperator(lambda x: (A @ x, x[0]), like))


def tgv(_):
    like = (np.zeros((3, 2)), (np.zeros((3, 2)), np.zeros((3, 2))))
    image, field = op.Part(0, like), op.Part(1, like)
    return op.Stack([op.Gradient((3, 2)) @ image - field, op.SymmetrizedGradient((3, 2)) @ field])


GROUPS = [[0, 1, 2], [2, 3], [1, 3, 3]]
EDGES = np.array([[0, 1], [2, 1], [3, 3], [0, 3], [0, 1]])
MASK = np.array([[True, False, True], [False, True, True]])
SPARSE = thinned(real(5, 4))
COMPLEX = SPARSE + 1j * SPARSE[::-1]
TREE = {"intercept": real(), "w": real(4)}
ORTHOGONAL = "exact frame isometry diagonalized"
# fmt: off
CASES = [
    Case("identity", lambda _: op.Identity(), lambda x, _: x, (real(3), cplx(3, 2)),
         f"rows entries {ORTHOGONAL}"),
    Case("replicate", lambda _: op.Replicate(3), lambda x, _: np.stack([x] * 3), real(2),
         "rows entries exact isometry diagonalized"),
    Case("dense", op.as_operator, lambda x, A: A @ x, cplx(4, 2), "rows entries exact", cplx(3, 4)),
    Case("one row", op.as_operator, lambda x, A: A @ x, real(4), "rows entries exact frame",
         real(1, 4)),
    Case("SciPy", lambda _: op.as_operator(scipy.sparse.coo_array(SPARSE)), lambda x, _: SPARSE @ x,
         real(4, 2), "rows entries"),
    Case("padded BCOO", lambda A: op.as_operator(sparse.BCOO.fromdense(A, nse=18)),
         lambda x, A: A @ x, cplx(4), "rows entries", thinned(cplx(5, 4))),
    Case("transposed BCSR", lambda A: op.as_operator(sparse.BCSR.fromdense(A, nse=18)).T,
         lambda x, A: A.T @ x, real(5), "rows entries", SPARSE),
    Case("diagonal", op.Diagonal, lambda x, w: w * x, cplx(3, 2), "rows entries exact diagonalized",
         cplx(3, 1)),
    Case("third differences", lambda _: op.Difference(6, 3), lambda x, _: np.diff(x, 3, axis=0),
         real(6, 2), "rows entries exact"),
    Case("differences", lambda _: op.Difference(5), lambda x, _: np.diff(x), cplx(5),
         "rows entries exact diagonalized"),
    Case("gradient", lambda _: op.Gradient((3, 1, 2)), lambda x, _: gradient(x, 3),
         real(3, 1, 2, 2), "entries exact diagonalized"),
    Case("TGV", tgv,
         lambda x, _: (tuple(np.subtract(gradient(x[0]), x[1])), symmetrized(x[1])),
         (real(3, 2), (real(3, 2), real(3, 2))), "entries"),
    Case("incidence", lambda n: op.Incidence(n[0], 4, n[1]),
         lambda x, n: n[1][:, None] * (x[EDGES[:, 1]] - x[EDGES[:, 0]]), real(4, 2), "rows entries",
         (EDGES, real(5))),
    Case("mask", lambda _: op.Select(MASK), lambda x, _: x[MASK], cplx(2, 3),
         "rows entries exact frame diagonalized"),
    Case("traced indices", lambda at: op.Select(at, 4), lambda x, at: x[at], real(4, 2),
         "rows entries exact diagonalized", np.array([3, 0, 3])),
    Case("padded groups", lambda _: op.SelectGroups(GROUPS, 5),
         lambda x, _: np.array([[*x[group], 0][:3] for group in GROUPS]), real(5),
         "rows entries exact diagonalized"),
    convolution("periodic", real(2, 3), real(4, 3)),
    convolution("periodic", cplx(26), cplx(27)),
    convolution("same", real(6, 5), real(3, 6)),
    convolution("valid", cplx(3), cplx(6)),
    convolution("full", real(2), real(3)),
    Case("Radon", lambda angles: op.Radon((3, 4), angles, 4), lambda x, at: radon(x, at, 4),
         np.sin(np.arange(24.0)).reshape(3, 4, 2) + 1j, "rows", np.array([0.1, 0.9, 2, 2.7, -4])),
    Case("DCT", lambda _: op.DCT((3, 2)), lambda x, _: scipy.fft.dctn(x, axes=(0, 1), norm="ortho"),
         cplx(3, 2, 2), ORTHOGONAL),
    Case("Haar", lambda _: op.Haar((5, 2)), lambda x, _: haar(x), real(5, 2), ORTHOGONAL),
    Case("complex Fourier", lambda _: op.Fourier(cplx(2, 3)),
         lambda x, _: np.fft.fft2(x, norm="ortho"), cplx(2, 3), ORTHOGONAL),
    Case("real Fourier", lambda _: op.Fourier(4), lambda x, _: np.fft.fft(x, norm="ortho"), real(4),
         "exact isometry diagonalized"),
    Case("real Fourier plus identity", lambda _: op.Fourier(4) + op.Identity(),
         lambda x, _: np.fft.fft(x, norm="ortho") + x, real(4)),
    Case("function", lambda w: op.FromFunction(lambda x: w * jnp.cumsum(x) + x.conj(), w),
         lambda x, w: w * np.cumsum(x) + x.conj(), cplx(3), "", cplx(3)),
    Case("Lineax", lineax_function, lambda x, A: (A @ x, x[0]), real(4), "", real(2, 4)),
    Case("LinearOperator", lambda _: op.as_operator(scipy.sparse.linalg.aslinearoperator(COMPLEX)),
         lambda x, _: COMPLEX @ x, np.arange(8.0).reshape(4, 2) + 1j),
    Case("reshape", lambda _: op.Reshape((2, 3), (3, -1)), lambda x, _: x.reshape(3, 2, 2),
         np.arange(12.0).reshape(2, 3, 2), f"entries {ORTHOGONAL}"),
    Case("axis last", lambda _: op.AxisLast((2, 3, 2), 0), lambda x, _: np.moveaxis(x, 0, -1),
         np.arange(12.0).reshape(2, 3, 2), f"entries {ORTHOGONAL}"),
    Case("intercept",
         lambda A: A @ op.Part("w", TREE) + op.Replicate(3) @ op.Part("intercept", TREE),
         lambda x, A: A @ x["w"] + x["intercept"], TREE, "rows entries", real(3, 4)),
    Case("shape-free stack", lambda c: op.Stack([op.Identity(), c * op.Identity()]),
         lambda x, c: (x, c * x), cplx(3), "rows entries exact isometry diagonalized", cplx()),
    Case("shape-free sum", lambda c: op.Identity() - op.Diagonal(c), lambda x, c: (1 - c) * x,
         real(3), "rows entries exact", np.array(0.75)),
    Case("stack in one basis",
         lambda c: op.Stack([op.Difference(4), op.Identity(), c * op.Gradient(4)]),
         lambda x, c: (np.diff(x), x, (c * forward(x, 0),)), real(4), "entries exact diagonalized",
         real()),
    Case("stack of matrices", lambda A: op.Stack([A, op.Diagonal(A[0]), op.Identity()]),
         lambda x, A: (A @ x, A[0] * x, x), real(3), "rows entries", real(3, 3)),
    Case("differences of coefficients", lambda c: op.Difference(4) @ (c * op.DCT(4)),
         lambda x, c: c * np.diff(scipy.fft.dct(x, norm="ortho")), real(4), "exact diagonalized",
         real()),
    Case("stencil of a matrix", lambda A: op.Difference(3) @ A, lambda x, A: np.diff(A @ x),
         real(4), "entries", real(3, 4)),
    Case("adjoint of a product", lambda at: (op.Select(at, 4) @ op.Difference(5)).T,
         lambda x, at: np.diff(np.eye(5), axis=0)[at].T @ x, real(3), "entries",
         np.array([2, 0, 2])),
    Case("stated norm", lambda A: op.as_operator(A).with_norm(1.01 * jnp.linalg.norm(A, 2)),
         lambda x, A: A @ x, real(2), "rows entries exact", real(3, 2)),
]
# fmt: on
