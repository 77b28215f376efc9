"""SDM and its relatives in plain NumPy, in the papers' own variables. A prox takes (v, step)."""

import numpy as np


def sdm(estimate, prox_g, proxes, p, gammas, draws, x):
    """(x, s_j, the list of all z). Each draw is that of the estimate, and a block."""
    s, trials = np.zeros((len(proxes), len(x))), []
    for gamma, (draw, j) in zip(gammas, draws, strict=False):
        z = prox_g(x - gamma * (estimate(x, draw) + s.sum(0)), gamma)
        t = gamma / p[j]
        x = proxes[j](z + t * s[j], t)
        s[j] += (z - x) / t
        trials.append(z)
    return x, s, trials


def sdca(lam, center, proxes, blocks):
    x, s = center, np.zeros((len(proxes), len(center)))
    for j in blocks:
        x, before = proxes[j](x + s[j] / lam, 1 / lam), x
        s[j] += lam * (before - x)
    return x


def spdhg(prox_g, dual_proxes, operators, p, gamma, taus, blocks, x):
    """The list of all x."""
    u, points = [np.zeros(len(K)) for K in operators], []
    s = ahead = np.zeros(len(x))
    for j in blocks:
        x = prox_g(x - gamma * ahead, gamma)
        new = dual_proxes[j](u[j] + taus[j] * operators[j] @ x, taus[j])
        delta, u[j] = operators[j].T @ (new - u[j]), new
        s = s + delta
        ahead = s + delta / p[j]
        points.append(x)
    return points


def accelerated_kaczmarz(K, b, blocks):
    rows, levels = (a / np.linalg.norm(K, axis=1) for a in (K.T, b))
    m, least = len(K), np.linalg.svdvals(rows)[-1] ** 2 / len(K)
    x, v, r = np.zeros(len(rows)), np.zeros(len(rows)), np.sqrt(least / m)
    for j in blocks:
        z = (x + r * v) / (1 + r)
        x = z - (rows[:, j] @ z - levels[j]) * rows[:, j]
        v = (1 - r) * v + r * z - (z - x) / np.sqrt(least * m)
    return x


def estimator(name, A, b):
    """An estimate of the gradient of |Ax - b|^2 / 2, from x = 0."""

    def terms(x):
        return len(A) * A * (A @ x - b)[:, None]

    table = terms(np.zeros(A.shape[1])) * (name != "SGD")

    def estimate(x, draw):
        if name == "Exact":
            return terms(x).mean(0)
        batch, coin = draw if name == "LooplessSVRG" else (draw, None)
        v = (terms(x) - table)[batch].mean(0) + table.mean(0)
        if name == "SAGA":
            table[batch] = terms(x)[batch]
        elif name == "LooplessSVRG" and coin.heads:
            table[:] = terms(x)
        return v

    return estimate


def unchanged(v, step):
    return v


def shrink(weight):
    return lambda v, step: np.sign(v) * np.maximum(np.abs(v) - step * weight, 0)


def along(a, weight):
    """The prox of weight |a.x|."""
    return lambda v, t: v - np.clip(a @ v / (a @ a or 1), -t * weight, t * weight) * a


def onto(K, b):
    """The projection on Kx = b."""
    return lambda v, step: v - np.linalg.pinv(np.atleast_2d(K)) @ np.atleast_1d(K @ v - b)
