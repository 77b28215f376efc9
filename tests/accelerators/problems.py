"""Problems in which the user's own code multiplies, with no word of precision."""

import jax
import jax.numpy as jnp
import numpy as np

import randprox_jax as rp
from randprox_jax import functions as fn, operators as op

random = np.random.default_rng(0)
A, C = random.normal(size=(24, 6)).astype(np.float32), random.normal(size=(2, 6)).astype(np.float32)
B = random.normal(size=24).astype(np.float32)
SMOOTHNESS = float(np.linalg.norm(A, 2) ** 2)
TAPS = np.array([1, -1.7, 0.7], np.float32)
ROTATION = np.linalg.qr(random.normal(size=(6, 6)))[0].astype(np.float32)
LIKE = jax.ShapeDtypeStruct((6,), np.float32)


def misfit(b, A=A):
    return fn.Smooth(lambda x: jnp.sum((jnp.dot(A, x) - b) ** 2) / 2, smoothness=SMOOTHNESS)


def finite_sum(b):
    def loss(x, sample):
        return (sample[0] @ x - sample[1]) ** 2 / 2

    return fn.FiniteSum(loss, (A, b), np.sum(A**2, axis=1))


def filtered():
    return op.FromFunction(lambda x: jnp.convolve(x, TAPS, "valid"), like=LIKE)


class RotatedNorm(fn.Function):
    """|Qx|_1 for an orthogonal Q."""

    def __call__(self, x):
        return jnp.sum(abs(jnp.dot(ROTATION, x)))

    def prox(self, v, step=1.0):
        return v - jnp.dot(jnp.clip(jnp.dot(ROTATION, v), -step, step), ROTATION)


def ridge(b):
    return fn.SquaredNorm(center=b[:6])


# A solver is tried on the first of these that it takes.
USERS_PROBLEMS = (
    lambda b: rp.Problem(finite_sum(b), fn.L1Norm(), fn.L1Norm(), filtered(), like=LIKE),
    lambda b: rp.Problem(finite_sum(b), h=fn.Point(b[:2]), K=C, like=LIKE),
    lambda b: rp.Problem(misfit(b), h=RotatedNorm(), like=LIKE),
    lambda b: rp.Problem(g=ridge(b), h=RotatedNorm(), like=LIKE),
    lambda b: rp.Problem(ridge(b), h=(RotatedNorm(), fn.L1Norm()), like=LIKE),
    lambda b: rp.Problem(ridge(b), h=fn.Point(b[:2]), K=C, like=LIKE),
    lambda b: rp.models.federated_learning(
        lambda A, b: misfit(b, A) + fn.SquaredNorm(), A.reshape(3, 8, 6), b.reshape(3, 8), like=LIKE
    ),
)
