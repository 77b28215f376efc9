"""The three frameworks in plain NumPy, with every sum formed anew at each step."""

import numpy as np


def run(framework, coupling, proxes, operators, draws, relaxations):
    """(x, z) after the steps in which these blocks are active. Term 0 has the identity."""
    n, K = len(proxes), operators
    gram = sum(A.T @ A for A in K)
    z, w = ([np.zeros(len(A)) for A in K] for _ in range(2))

    def project():
        """The projections q of z, and y of the gaps."""
        if framework == 1:
            return [(z[k] + w[k]) / 2 for k in range(n)], []
        if framework == 3:
            c = np.linalg.solve(gram, sum(K[k].T @ z[k] for k in range(n)))
            return [A @ c for A in K], []
        # Framework 2 projects on the graph of C, whatever its construction.
        ends = np.cumsum([len(A) for A in K])
        if coupling == "mean":
            C, gaps = np.kron(np.eye(n) - 1 / n, K[0]), w
        else:
            C, gaps = np.hstack([np.vstack(K[1:]), -np.eye(ends[-1] - ends[0])]), w[1:]
        q = np.linalg.solve(np.eye(ends[-1]) + C.T @ C, np.hstack(z) + C.T @ np.hstack(gaps))
        return np.split(q, ends[:-1]), np.split(C @ q, np.cumsum([len(g) for g in gaps])[:-1])

    for blocks, relaxation in zip(draws, np.broadcast_to(relaxations, len(draws)), strict=True):
        (q, y), old = project(), list(z)
        for k in blocks:
            if k < n:
                z[k] = z[k] + relaxation * (proxes[k](2 * q[k] - z[k]) - q[k])
            elif framework == 1:
                c = np.linalg.solve(gram, sum(A.T @ own for A, own in zip(K, old, strict=True)))
                w = [w[i] + relaxation * (K[i] @ c - q[i]) for i in range(n)]
            else:
                i = k - n + (coupling == "anchor")
                w[i] = w[i] - relaxation * y[k - n]
    return project()[0][0], np.hstack(z)


def shrink(threshold):
    return lambda v: np.sign(v) * np.maximum(np.abs(v) - threshold, 0)


def shrink_group(threshold):
    return lambda v: v * (1 - threshold / max(np.linalg.norm(v), threshold))


def fit(A, b, step):
    return lambda v: np.linalg.solve(np.eye(len(v)) + step * A.T @ A, v + step * A.T @ b)
