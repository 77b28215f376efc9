"""The algorithms of Fercoq and Bianchi in plain NumPy, on whole vectors and with no caches."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
from scipy.optimize import brentq

quickly = {"xla_backend_optimization_level": 0}


def compiled(function):
    """`jax.jit` for a test whose time is all compilation."""
    return jax.jit(function, compiler_options=quickly)


def flat(vector):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(vector)])


def visit(stepper, state, draws):
    """The states after each of these draws, stacked."""
    return jax.lax.scan(lambda state, i: (stepper.apply(state, i),) * 2, state, draws)[1]


def shrink(v, threshold):
    return np.sign(v) * np.maximum(np.abs(v) - threshold, 0)


def project(v, radius):
    return v * min(1, radius / max(np.linalg.norm(v), 1e-300))


@dataclasses.dataclass(frozen=True)
class Plain:
    """A problem as grad f, beta, the weighted proxes of g and h*, and a dense K."""

    gradient: Callable
    beta: np.ndarray
    prox_g: Callable
    prox_conjugate: Callable
    K: np.ndarray

    @property
    def m(self):
        return np.maximum((self.K != 0).sum(1), 1)

    def bound(self, tau, pi):
        """beta_i + R_i."""
        return self.beta + ((2 - pi) * self.m * tau) @ self.K**2

    def algorithm_1(self, gamma, tau, x, u, draws, moved=None):
        """With a pattern `moved` that covers K's, this is Algorithm 3."""
        K, x, u = self.K, x.copy(), u.copy()
        moved = K != 0 if moved is None else moved
        for i in draws:
            ubar = self.prox_conjugate(u + tau * (K @ x), tau)
            x[i] = self.prox_g(x - gamma * (self.gradient(x) + K.T @ (2 * ubar - u)), gamma)[i]
            u += moved[:, i] * (ubar - u) / np.maximum(moved.sum(1), 1)
            yield x.copy(), u.copy()

    def algorithm_2(self, gamma, tau, x, u, draws, whole_rows=False):
        K, x, stored = self.K, x.copy(), self.K != 0
        own = stored[None] & np.eye(len(x), dtype=bool)[:, None]
        updated = stored[None] & stored.T[:, :, None] if whole_rows else own
        pi, U = 1 / np.maximum(updated.sum(0), 1), stored * u[:, None]
        for i in draws:
            ubar = self.prox_conjugate(U.sum(1) / self.m + tau * (K @ x), tau)
            slope = self.gradient(x) + 2 * K.T @ ubar - (K * U).sum(0)
            x[i] = self.prox_g(x - gamma * slope, gamma)[i]
            U += updated[i] * pi * (ubar[:, None] - U)
            yield x.copy(), U.sum(1) / self.m

    def on_blocks(self, blocks, sets, gamma, tau, x, u, draws):
        """Algorithm 2 as printed. A draw of i moves the copies (j, l) in sets[i]."""
        K, x = self.K, x.copy()
        stored = meetings(K, blocks)
        m, U = np.maximum(stored.sum(1), 1), stored * u[:, None]
        pi = 1 / np.maximum(sets.sum(0), 1)
        for i in draws:
            ubar = self.prox_conjugate(U.sum(1) / m + tau * (K @ x), tau)
            w = np.zeros(len(x))
            for block, copies in zip(blocks, U.T, strict=True):
                w[block] = K[:, block].T @ copies
            xbar = self.prox_g(x - gamma * (self.gradient(x) + 2 * K.T @ ubar - w), gamma)
            x[blocks[i]] = xbar[blocks[i]]
            U += sets[i] * pi * (ubar[:, None] - U)
            yield x.copy(), U.sum(1) / m


def meetings(K, blocks):
    """Whether each row meets each block."""
    return np.transpose([K[:, block].any(1) for block in blocks])


def svm_primal(samples, labels, C, x):
    """|w|^2 / 2 + C sum of hinges, for the w of a dual x and the best intercept."""
    w = samples.T @ (x * labels)
    scores = samples @ w
    intercept = np.sort(labels - scores)[np.sum(labels > 0) - 1]
    return w @ w / 2 + C * np.maximum(0, 1 - labels * (scores + intercept)).sum()


def svm_dual_value(samples, labels, x):
    """A lower bound on the optimum, for a feasible x."""
    return x.sum() - np.sum((samples.T @ (x * labels)) ** 2) / 2


def svm_feasible(labels, C, x, ease=1.0):
    """The nearest point of the box with labels.x = 0, in the metric of 1 / ease."""

    def moved(t):
        return np.clip(x - t * ease * labels, 0, C)

    reach = 2 * C / np.min(ease)
    return moved(brentq(lambda t: labels @ moved(t), -reach, reach, xtol=1e-15 * C, maxiter=500))
