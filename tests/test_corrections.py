"""The examples of docs/corrections.md, in its order.

Each runs the statement as our copy reads, in the paper's letters and without the library.
"""

import itertools
from functools import reduce

import numpy as np
import pytest

from tests.solvers.activated.reference import run as run_framework


def moment(matrices, chances, start, steps, order):
    """The mean of that power of the first entry, after random linear steps; and its growth."""
    operator = sum(p * reduce(np.kron, [M] * order) for M, p in zip(matrices, chances, strict=True))
    mean = np.linalg.matrix_power(operator, steps) @ reduce(np.kron, [start] * order)
    return mean[0], np.abs(np.linalg.eigvals(operator)).max()


def decoupling_step(x, y, j, eta, p, gradient, prox_g, prox_R=lambda v, step: v):
    """Algorithm 1 of the decoupling paper. prox_g(v, step, j) is that of g_j."""
    z, eta_j = prox_R(x - eta * gradient - eta * np.mean(y), eta), eta / (len(y) * p[j])
    x, y = prox_g(z + eta_j * y[j], eta_j, j), np.array(y, float)
    y[j] += (z - x) / eta_j
    return x, y


def unchanged(v, step, j):
    return v


# False statements


def test_moving_strong_convexity_into_g_changes_point_saga():
    def end(draws, mu_g):
        # The average of two x^2 is the sum of two x^2 / 2, of which each gives mu_g / 2 to g.
        x, u, gamma, n = 1.0, np.zeros(2), 0.5, 2
        for i in draws:
            ahead = (x - gamma * u.sum()) / (1 + gamma * mu_g)
            x = (gamma * n * u[i] + ahead) / (1 + gamma * n * (1 - mu_g / 2))
            u[i] += (ahead - x) / (gamma * n)
        return x

    draws = list(itertools.product(range(2), repeat=2))
    assert {end(own, 0) for own in draws} == {3 / 8, 1 / 8}
    assert {end(own, 2) for own in draws} == {1 / 4}


def test_decoupling_theorem_6_fails_for_unequal_probabilities():
    L, p, start = np.array([0.02, 0.18]), np.array([0.1, 0.9]), np.array([0.0, 2, 0])

    def step(state, j):
        x, y = state[0], state[1:]
        return np.hstack(decoupling_step(x, y, j, 1, p, x, lambda v, t, j: v / (1 + t * L[j])))

    matrices = [np.transpose([step(unit, j) for unit in np.eye(3)]) for j in range(2)]
    error, _ = moment(matrices, p, start, 20, 2)
    eta_j = 1 / (2 * p)
    gamma = np.min(1 / (eta_j * L))
    first = (1 + gamma) * np.sum((eta_j * start[1:]) ** 2)
    printed, corrected = (first * (1 - own * gamma / (1 + gamma)) ** 20 for own in (1 / 2, p.min()))
    assert (error, printed) == pytest.approx((1.04, 0.006), rel=0.01)
    assert error < corrected


def test_coordinate_theorem_3_fails_in_its_norm():
    # M x and y do not depend on which entry is drawn.
    n, k, tau, image, y, violations = 1000, 10_000, 0.5 / 1999, 1.0, 0.0, []
    for _ in range(k):
        ybar = y + image
        move = -tau * (2 * ybar - y)
        violations.append(abs(image + n * move))
        image, y = image + move, y + (ybar - y) / n
    C1, C2 = (1 / tau + np.sqrt(n / tau)) / (1 / tau - n) * (1 + n / k), 1
    V = 1 / (2 * n * tau)
    bound = 2 / np.sqrt(k) * (np.sqrt(C2 + 2 * C1) + np.sqrt(2 * C1)) * np.sqrt(n * V)
    assert (np.sqrt(n) * np.mean(violations), bound) == pytest.approx((5.74, 3.95), rel=2e-3)
    assert np.mean(violations) < bound


def test_coordinate_theorem_4_gives_a_negative_factor():
    tau = sigma = 0.5
    mu_g, mu_h = 6 * tau, 6 * sigma

    def lyapunov(x, y):
        return (0.5 + mu_g) * x**2 / tau + x * y + (0.5 + mu_h) * y**2 / sigma

    y = sigma / (1 + 6 * sigma)
    x = (1 - tau * 2 * y) / (1 + 6 * tau)
    assert 1 - 2 * mu_g * mu_h / (2 * mu_g + mu_h) == -1
    assert (lyapunov(1, 0), lyapunov(x, y)) == pytest.approx((7, 0.47), rel=0.01)
    assert lyapunov(x, y) < 7 * (1 - 1 / (1 + 1 / (2 * mu_h) + (1 + 2 * mu_g) / (2 * mu_g)))


# Misprints


def test_the_bregman_divergence_of_randprox_vanishes_in_mean_but_not_in_quadratic_mean():
    gamma, tau, p, start = 0.01, 50, 0.5, np.array([1.0, 0])
    skip = np.array([[1 - gamma, -gamma], [0, 1]])
    take = skip + np.outer([-gamma / p * tau, tau], skip[0])
    fourth, growth = moment([skip, take], [1 - p, p], start, 200, 4)
    assert fourth / 4 == pytest.approx(6.5e5, rel=0.01)
    assert moment([skip, take], [1 - p, p], start, 200, 2)[1] < 1 < growth


def test_the_bound_of_licosgd_fails_from_w():
    gamma, k, x = 0.5, 2, np.array([1.0, 0])
    # The second entry is 0, so y stays 0 and the next x is w.
    w = x - gamma * x
    gap = np.sum(((x + w) / 2) ** 2) / 2
    assert (gap, w @ w / (k * gamma), x @ x / (k * gamma)) == (9 / 32, 1 / 4, 1)


def test_lemma_a2_fails_with_the_old_multiplier():
    gamma, tau, p, y = 0.5, 1, 0, 1
    following = (y + tau * (p - gamma * y)) / (1 + tau)
    x = p - gamma * following
    s = 2 * x - p - gamma * x

    def square(p, y):
        return p**2 + (gamma / tau - gamma**2) * y**2

    def bound(multiplier):
        return square(p, y) - gamma * (1 - gamma) * x**2 - 2 * gamma * multiplier**2

    assert bound(y) == pytest.approx(-0.754, abs=1e-3)
    assert 0 < square(p + s - x, following) < bound(following)


@pytest.mark.parametrize(("as_printed", "limit"), [(True, 1), (False, 0)])
def test_line_6_of_decoupling_needs_the_step_of_its_own_term(as_printed, limit):
    def prox(v, step, j):
        return v - (1 / 4 if as_printed else step) * (2, -2)[j]

    x, y, p = 0.0, np.zeros(2), [1 / 4, 3 / 4]
    for j in np.random.default_rng(0).choice(2, 300, p=p):
        x, y = decoupling_step(x, y, j, 1 / 4, p, x, prox)
    assert x == pytest.approx(limit, abs=1e-9)


def test_decoupling_algorithm_3_keeps_a_start_outside_the_range():
    x, y = np.zeros(2), np.array([0.0, 1])
    for _ in range(20):
        z = x - x - y
        x = z * [0, 1]
        y += z - x
        assert x.tolist() == [0, -1]


def test_the_next_step_in_the_prox_of_r_moves_the_solution():
    eta = 2 / (2 + np.arange(2))
    points = [
        decoupling_step(0, [0], 0, eta[0], [1], 1, unchanged, lambda v, _, own=own: v + own)[0]
        for own in eta
    ]
    assert points == pytest.approx([0, -1 / 3])


def test_the_memory_of_lemma_2_must_be_divided_by_the_batch_size():
    stored = np.array([1.0, -1, 1, -1])

    def sides(divisor):
        """Of Assumption 2(a) at x = 0, over eta^2. The drawn gradient becomes 0."""
        after = [
            (stored.mean() - own) ** 2 + 3 / divisor * (stored @ stored - own**2) for own in stored
        ]
        return np.mean(after), 3 / divisor * stored @ stored

    assert (sides(4), sides(1)) == ((3.25, 3), (10, 12))


def test_theorem_3_of_decoupling_starts_from_the_step_before_the_first():
    a = 4
    before, first = 2 / a, 2 / (a + 1)
    x, _ = decoupling_step(0, [1], 0, first, [1], 0, unchanged, lambda v, step: 0)
    bounds = [(a / (a + 1) * eta) ** 2 for eta in (first, before)]
    assert (x**2, *bounds) == pytest.approx((0.16, 0.1024, 0.16))
    # The other repair keeps the first step, and has (a + mu)^2 for a^2.
    assert bounds[0] * ((a + 1) / a) ** 2 == pytest.approx(x**2)


def test_the_constants_of_the_fused_lasso():
    D = np.diff(np.eye(100), axis=0)
    least = np.linalg.eigvalsh(D @ D.T)[0]
    assert (least, least) == pytest.approx((9.87e-4, np.pi**2 / 100**2), rel=1e-3)
    assert set(1 / np.sum(D**2, axis=1)) == {1 / 2}


def test_spdhg_is_decoupling_only_if_it_extrapolates_from_the_new_multiplier():
    w, y = 1, 0
    following = (w + y) / 2
    printed, meant = (w - (base + following - y) for base in (y, following))
    x, (own,) = decoupling_step(1, [0], 0, 1, [1], 0, lambda v, step, j: v / (1 + step))
    assert (printed, meant, x - own) == (1 / 2, 0, 0)


def test_the_thresholds_of_a_kink_need_the_step():
    x, eta, b, c, grid = 1.5, 2, -1, 1, np.linspace(-2, 2, 401)
    printed = x - eta * b if x <= b else 0 if x <= c else x - eta * c
    assert printed == -0.5
    assert grid[np.argmin(eta * np.abs(grid) + (grid - x) ** 2 / 2)] == pytest.approx(0)


def test_example_1_reaches_a_random_minimizer():
    for draws in np.random.default_rng(0).integers(3, size=(10, 30)):
        x = np.zeros(3)
        for i in draws:
            x[i] -= 0.9 * (x.sum() - 1)
            assert x[draws[0]] >= 0.9
        assert x.sum() == pytest.approx(1)


def test_each_prox_of_proposition_8_must_read_its_own_block():
    (z1, z2), w = (1, 0), -1 / 2
    q = (2 * z1 + z2 + w) / 3
    x2, y = (q + z2 - w) / 2, (q - z2 + w) / 2
    assert ((2 * q - z1 + 1) / 2 - q, (2 * x2 - z2) / 2 - x2, y) == (0, 0, 0)
    assert (2 * x2 - z1) / 2 - x2 == -1 / 2


def test_without_a_shared_multiplier_proposition_8_misses_the_solutions():
    # Example 11 has C = (Id, -Id), so condition (i) asks only for a subgradient of each term.
    def on_cone(v):
        v = v - [1, 0, 0]
        radius = np.linalg.norm(v[:2])
        return v if radius <= v[2] else max(radius + v[2], 0) / 2 * np.append(v[:2] / radius, 1)

    def on_plane(v):
        return np.array([v[0], v[1:].mean(), v[1:].mean()])

    proxes, operators = [on_cone, on_plane], [np.eye(3)] * 2
    for steps, rest in ((100, (5.3, 5.4)), (1000, (17.4, 17.5))):
        x, _ = run_framework(2, "anchor", proxes, operators, [range(3)] * steps, 1)
        assert x[0] == pytest.approx(-1.22, abs=0.005)
        assert x[1:] == pytest.approx(rest, abs=0.05)


def test_equation_16_is_the_projection_once_its_indices_are_shifted():
    p = 3
    (x, y), C = np.random.default_rng(0).normal(size=(2, p + 1)), np.eye(p + 1) - 1 / (p + 1)

    def second_line(i):
        return (x[i - 1] + y[i - 1]) / 2 - np.mean(x + y) / 2

    with pytest.raises(IndexError):
        second_line(p + 2)
    q = np.linalg.solve(np.eye(p + 1) + C.T @ C, x + C.T @ y)
    assert (x + y) / 2 + np.mean(x - y) / 2 == pytest.approx(q)
    assert [second_line(i - p - 1) for i in range(p + 2, 2 * p + 3)] == pytest.approx(C @ q)


# Gaps in proofs


@pytest.mark.parametrize("j", range(2))
def test_redundant_constraints_leave_the_multipliers_where_they_are(j):
    x, y = decoupling_step(0, [1, -1], j, 1, [1 / 2] * 2, 0, lambda v, step, j: 0)
    assert (x, *y) == (0, 1, -1)


def test_the_dual_modulus_of_coordinate_theorem_4_lacks_a_factor_of_2():
    pi, m, tau = 1 / 2, 2, 1 / 6

    def largest_dropped_term(mu):
        """The top eigenvalue of mu |dy|^2 (1 - pi) / m - Vtilde, for one entry and its copy."""
        form = np.array([[1 / tau, 2 - pi], [2 - pi, (2 - pi) / m]]) / 2
        return np.linalg.eigvalsh(np.diag([0, mu * (1 - pi) / m]) - form)[-1]

    assert 1 / tau > (2 - pi) ** 2 * m / (2 - pi - 1 * (1 - pi))
    assert largest_dropped_term(1) > 0.01
    assert largest_dropped_term(3 / 4) == pytest.approx(0)
