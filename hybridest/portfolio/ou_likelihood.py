"""The penalised Ornstein-Uhlenbeck likelihood of a basket, with θ, c and a projected out
(Zhang 2020, section 3.2.2), and its minimisation over ‖w‖₁ = 1 and ‖w‖₀ ≤ η."""

import numpy as np

from hybridest.arrays import Ints, Matrix, Vector
from hybridest.native.kernels import entry, inline, kernel
from hybridest.native.record import Record
from hybridest.native.selection import q_max
from hybridest.native.simplex import project_on_simplex


class Moments(Record):
    # Of the prices p and their changes d, centred.
    level: Matrix  # E[p pᵀ]
    cross: Matrix  # the symmetric part of E[p dᵀ]
    change: Matrix  # E[d dᵀ]
    gamma: float
    floor: float
    pull: float = 0.0  # 1 − c
    variance: float = 0.0  # a
    level_w: Vector  # each moment times the weights that were valued last
    cross_w: Vector
    change_w: Vector
    gradient: Vector
    trial: Vector
    sizes: Vector


def moments_of(prices: Matrix, gamma: float) -> Moments:
    level, change = prices[:-1] - prices[:-1].mean(0), np.diff(prices, axis=0)
    change, assets = change - change.mean(0), prices.shape[1]
    cross, rows = level.T @ change, len(level)
    change_moment = change.T @ change / rows
    return Moments(
        level=level.T @ level / rows,
        cross=(cross + cross.T) / 2 / rows,
        change=change_moment,
        gamma=gamma,
        floor=1e-13 * np.trace(change_moment) / assets + 1e-300,
        level_w=np.zeros(assets),
        cross_w=np.zeros(assets),
        change_w=np.zeros(assets),
        gradient=np.zeros(assets),
        trial=np.zeros(assets),
        sizes=np.zeros(assets),
    )


@inline
def _times_sparse(out: Vector, symmetric: Matrix, w: Vector) -> None:
    for i in range(len(w)):
        out[i] = 0.0
    for j in range(len(w)):
        for i in range(len(w) if w[j] else 0):
            out[i] += symmetric[j, i] * w[j]


@kernel
def _value(moments: Moments, w: Vector) -> float:
    """f₃(w); infinite where γ is too large for it to have a minimum in c."""
    _times_sparse(moments.level_w, moments.level, w)
    _times_sparse(moments.cross_w, moments.cross, w)
    _times_sparse(moments.change_w, moments.change, w)
    level = cross = change = 0.0
    for i in range(len(w)):
        level, cross, change = (
            level + moments.level_w[i] * w[i],
            cross + moments.cross_w[i] * w[i],
            change + moments.change_w[i] * w[i],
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
    value, step, trial = _value(moments, w), 0.01, moments.trial
    for _ in range(150 if value < np.inf else 0):
        for i in range(len(w)):
            moments.gradient[i] = (
                moments.change_w[i]
                + moments.pull * (2 * moments.cross_w[i] + moments.pull * moments.level_w[i])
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
    block, best = np.ix_(names, names), (value_of(moments, guess), guess)
    level, cross, change = moments.level[block], moments.cross[block], moments.change[block]
    pull, signs = moments.pull if best[0] < np.inf else 0.0, np.where(guess[names] < 0, -1.0, 1.0)
    for _ in range(50):
        inverse = np.linalg.inv(
            change + pull * (2 * cross + pull * level) + moments.floor * np.eye(len(names))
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
