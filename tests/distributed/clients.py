"""Logistic regression over clients, and scikit-learn's answer to it."""

import numpy as np

import randprox_jax as rp
from randprox_jax import functions as fn

A9A_L2 = 1000.0


def split_by_label(A, labels):
    """Four clients, each of which sees one class only."""
    negative, positive = np.flatnonzero(labels < 0), np.flatnonzero(labels > 0)
    return [(A[rows], labels[rows]) for rows in (*np.array_split(negative, 3), positive)]


def logistic_loss(l2):
    def make_loss(A, labels, mask):
        return fn.Composed(fn.Logistic(labels, mask), A) + fn.SquaredNorm(l2)

    return make_loss


def federated(clients, l2, mesh):
    """The problem in which all clients together have the penalty l2 |x|^2 / 2."""
    (A, labels), mask = rp.distributed.shard_clients(clients, mesh)
    return rp.models.federated_learning(logistic_loss(l2 / len(A)), A, labels, mask)


def scikit_learn(A, labels, l2):
    from sklearn.linear_model import LogisticRegression

    model = LogisticRegression(C=1 / l2, fit_intercept=False, solver="newton-cholesky", tol=1e-12)
    return model.fit(A, labels).coef_[0]
