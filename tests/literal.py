"""The paper's pseudocode, line by line: slow, with explicit inverses, and sharing no code with the library.

A dataset here is a list of episodes, each a list of H tuples (state, action, reward, next state). `phi` is a
table (S, A, d), or (S, A, B, d) with actions as pairs.
"""

import numpy as np
from scipy.optimize import linprog


def episodes_of(dataset):
    actions = [tuple(a) if np.ndim(a) else (a,) for a in dataset.actions]
    rows = list(
        zip(dataset.observations["state"], actions, dataset.rewards, dataset.next_observations["state"], strict=True)
    )
    return [rows[i : i + dataset.horizon] for i in range(0, len(rows), dataset.horizon)]


def maximum(q):
    return q.max()


def game_value(q):
    """max v such that x @ q ≥ v for a distribution x."""
    a, b = q.shape
    result = linprog(
        [0] * a + [-1], np.c_[-q.T, np.ones(b)], np.zeros(b), [[1] * a + [0]], [1], [(0, 1)] * a + [(None, None)]
    )
    assert result.success
    return -result.fun


def ridge(phi, data, h, lam, target, sigma2):
    d = phi.shape[-1]
    gram, moment = lam * np.eye(d), np.zeros(d)
    for episode in data:
        x, a, r, following = episode[h]
        gram += np.outer(phi[x][a], phi[x][a]) / sigma2[x][a]
        moment += phi[x][a] * target(r, following) / sigma2[x][a]
    return np.linalg.inv(gram) @ moment, np.linalg.inv(gram)


def variance(phi, data, h, lam, v, offset=0.0):
    horizon, ones = len(data[0]), np.ones(phi.shape[:-1])
    b1, _ = ridge(phi, data, h, lam, lambda r, x: v[x], ones)
    b2, _ = ridge(phi, data, h, lam, lambda r, x: v[x] ** 2, ones)
    return np.maximum(1, np.clip(phi @ b2, 0, horizon**2) - np.clip(phi @ b1, 0, horizon) ** 2 - offset)


def value_iteration(phi, data, beta, lam, sigma2=None, value=maximum):
    """Q, V and the largest σ² used. A negative `beta` adds the bonus."""
    horizon = len(data[0])
    q = np.zeros((horizon, *phi.shape[:-1]))
    v = np.zeros((horizon + 1, len(phi)))
    largest = 1.0
    for h in reversed(range(horizon)):
        weights = np.ones(phi.shape[:-1]) if sigma2 is None else sigma2(h, v[h + 1])
        w, inverse = ridge(phi, data, h, lam, lambda r, x, h=h: r + v[h + 1, x], weights)
        for pair in np.ndindex(phi.shape[:-1]):
            bonus = beta * np.sqrt(phi[pair] @ inverse @ phi[pair])
            q[h][pair] = min(max(phi[pair] @ w - bonus, 0), horizon - h)
        v[h] = [value(q[h, x]) for x in range(len(phi))]
        largest = max(largest, weights.max())
    return q, v, largest


def plus(phi, data, other, scale, offset=0.0, sign=1, value=maximum):
    d, horizon = phi.shape[-1], len(data[0])
    _, pilot, _ = value_iteration(phi, other, sign * scale * np.sqrt(d) * horizon, 1.0, value=value)
    lam = 1 / horizon**2

    def sigma2(h, _):
        return variance(phi, other, h, lam, pilot[h + 1], offset)

    return value_iteration(phi, data, sign * scale * np.sqrt(d), lam, sigma2, value)
