"""The penalised Ornstein-Uhlenbeck likelihood of a basket, with θ, c and a projected out
(Zhang 2020, section 3.2.2), and its minimisation over ‖w‖₁ = 1 and ‖w‖₀ ≤ η."""

import numpy as np

from hybridest.arrays import Array3, Ints, Matrix, Vector
from hybridest.native.kernels import entry, kernel
from hybridest.native.record import Record
from hybridest.native.selection import q_max
from hybridest.native.simplex import project_on_simplex


class Moments(Record):
    # Of the prices p and their changes d, centred: E[p pᵀ], the symmetric part of E[p dᵀ], E[d dᵀ].
    matrices: Array3
    gamma: float
    floor: float
    pull: float = 0.0  # 1 − c
    variance: float = 0.0  # a
    products: Matrix
    gradient: Vector
    trial: Vector
    sizes: Vector


def moments_of(prices: Matrix, gamma: float) -> Moments:
    level, change = prices[:-1] - prices[:-1].mean(0), np.diff(prices, axis=0)
    change, assets = change - change.mean(0), prices.shape[1]
    cross = level.T @ change
    matrices = np.array([level.T @ level, (cross + cross.T) / 2, change.T @ change]) / len(level)
    return Moments(
        matrices=matrices,
        gamma=gamma,
        floor=1e-13 * np.trace(matrices[2]) / assets + 1e-300,
        products=np.zeros((3, assets)),
        gradient=np.zeros(assets),
        trial=np.zeros(assets),
        sizes=np.zeros(assets),
    )


@kernel
def _value(moments: Moments, w: Vector) -> float:
    """f₃(w); infinite where γ is too large for it to have a minimum in c."""
    products, level, cross, change = moments.products, 0.0, 0.0, 0.0
    for k in range(3):
        for i in range(len(w)):
            products[k, i] = 0.0
        for j in range(len(w)):
            for i in range(len(w) if w[j] else 0):
                products[k, i] += moments.matrices[k, j, i] * w[j]
    for i in range(len(w)):
        level, cross, change = (
            level + products[0, i] * w[i],
            cross + products[1, i] * w[i],
            change + products[2, i] * w[i],
        )
    level += moments.floor
    unexplained = max(change - cross**2 / level, moments.floor)
    room = 1 - 4 * moments.gamma**2 * unexplained / level
    if room < 0:
        return np.inf
    moments.variance = 2 * unexplained / (1 + np.sqrt(room))
    moments.pull = (moments.gamma * moments.variance - cross) / level
    return np.log(moments.variance) / 2 + 0.5 + moments.gamma * (1 - moments.pull)


@entry
def value_of(moments: Moments, w: Vector) -> float:
    """Also sets moments.pull and moments.variance."""
    return _value(moments, w)


@kernel
def _project(moments: Moments, w: Vector, most: int) -> None:
    """Keeps the largest entries by size, and their signs."""
    sizes = moments.sizes
    for i in range(len(w)):
        sizes[i] = abs(w[i])
    edge, kept = q_max(sizes, most - 1), 0
    for i in range(len(w)):
        kept += abs(w[i]) > edge
    for i in range(len(w)):
        tied = abs(w[i]) == edge and kept < most
        sizes[i], kept = abs(w[i]) if abs(w[i]) > edge or tied else -np.inf, kept + tied
    project_on_simplex(sizes)
    for i in range(len(w)):
        w[i] = np.copysign(sizes[i], w[i]) if sizes[i] else 0.0


@entry
def projected_gradient(moments: Moments, w: Vector, most: int) -> float:
    """Algorithm 5, with a backtracking line search."""
    _project(moments, w, most)
    value, step, trial, products = _value(moments, w), 0.01, moments.trial, moments.products
    for _ in range(150 if value < np.inf else 0):
        for i in range(len(w)):
            moments.gradient[i] = (
                products[2, i] + moments.pull * (2 * products[1, i] + moments.pull * products[0, i])
            ) / moments.variance
        found, step = np.inf, 8 * step
        while found >= value and step > 1e-14:
            step /= 4
            for i in range(len(w)):
                trial[i] = w[i] - step * moments.gradient[i]
            _project(moments, trial, most)
            found = _value(moments, trial)
        if found >= value - 1e-9:
            break
        value = found
        for i in range(len(w)):
            w[i] = trial[i]
    return value


def exact_on(moments: Moments, names: Ints, guess: Vector) -> tuple[float, Vector]:
    """For given c and signs s the best w is M(c)⁻¹s, scaled. Alternating that with c settles in a
    few steps, where gradients crawl along the valley that correlated prices make."""
    parts, best = moments.matrices[:, names[:, None], names], (value_of(moments, guess), guess)
    pull, signs = moments.pull if best[0] < np.inf else 0.0, np.where(guess[names] < 0, -1.0, 1.0)
    for _ in range(50):
        inverse = np.linalg.inv(
            parts[2] + pull * (2 * parts[1] + pull * parts[0]) + moments.floor * np.eye(len(names))
        )
        for _ in range(4 * len(names)):  # flip a sign while that raises sᵀM⁻¹s
            gains = np.diag(inverse) - signs * (inverse @ signs)
            if gains.max() <= 0:
                break
            signs[gains.argmax()] *= -1
        w = np.zeros(len(guess))
        w[names] = inverse @ signs
        w /= np.abs(w).sum()
        value = value_of(moments, w)
        gain = best[0] - value if value < np.inf else 0.0
        best, pull = (value, w) if gain > 0 else best, moments.pull
        if gain < 1e-10:
            break
    return best
