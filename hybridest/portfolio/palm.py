"""Proximal alternating minimisation of f(w) + (ν/2)‖w − v‖² (Zhang 2020, algorithms 2 to 4).

w lies on the simplex and v meets the other limits. Steps on w have momentum, and ν grows by stages.
"""

import numpy as np

from hybridest.arrays import IntMatrix, Ints, Matrix, Vector, ints
from hybridest.native.kernels import kernel, vectorised_entry
from hybridest.native.record import Record
from hybridest.native.simplex import project_on_simplex
from hybridest.portfolio.constraints import Limits

STAGES, STEPS, GROWTH = 14, 40, 2.0


class Palm(Record):
    limits: Limits
    # f is wᵀ matrix w + linear·w; or, given a tail share, the relaxed CVaR of the returns `matrix`.
    matrix: Matrix
    linear: Vector
    tail: float
    coupling: float
    lipschitz: float
    w: Vector
    v: Vector
    ahead: Vector
    gradient: Vector
    u: Vector
    u_ahead: Vector
    mismatch: Vector

    top: IntMatrix  # by group: its largest entries, in order
    loss: Matrix  # by group and number of names
    shift: Matrix
    least: Matrix  # by groups so far and names so far
    taken: IntMatrix
    filled: Ints


def new_palm(limits: Limits, matrix: Matrix, linear: Vector, tail: float = 0.0) -> Palm:
    assets, groups, rows = matrix.shape[1], len(limits.count), len(matrix)
    direction = np.ones(assets)
    centred = matrix - matrix.mean(0) if tail else matrix
    for _ in range(20):
        direction = centred.T @ (centred @ direction)
        direction /= (size := float(np.linalg.norm(direction)) + 1e-300)
    # The relaxed hinge is about a tenth of a typical return wide.
    coupling = 10 / (tail * rows * (matrix.std() + 1e-300)) if tail else 0.0
    shape = groups + 1, limits.most + 1
    return Palm(
        limits=limits,
        matrix=matrix,
        linear=linear,
        tail=tail,
        coupling=coupling,
        lipschitz=1.1 * (coupling * size if tail else 2 * np.sqrt(size)) + 1e-100,
        **{name: np.zeros(assets) for name in ("w", "v", "ahead", "gradient")},
        **{name: np.zeros(rows) for name in ("u", "u_ahead", "mismatch")},
        **{name: np.zeros(shape) for name in ("loss", "shift", "least")},
        top=ints(*shape),
        taken=ints(*shape),
        filled=ints(groups),
    )


@kernel
def _project_group(palm: Palm, w: Vector, group: int, count: int) -> None:
    """Lemma 4, with a cap: the `count` largest entries are shifted until their sum is in range."""
    limits, top = palm.limits, palm.top[group, :count]
    low, high, shift, left, right = (
        limits.group_low[group],
        limits.group_high[group],
        0.0,
        -2.0,
        2.0,
    )
    wanted = np.nan
    for _ in range(50):
        total = 0.0
        for name in top:
            total += min(max(w[name] + shift, 0.0), limits.cap)
        wanted = min(max(total, low), high) if np.isnan(wanted) else wanted
        if abs(total - wanted) < 1e-10:
            break
        left, right = (shift, right) if total < wanted else (left, shift)
        shift = (left + right) / 2
    loss = 0.0 if count * limits.cap >= low - 1e-12 else np.inf
    for name in top:
        loss += (min(max(w[name] + shift, 0.0), limits.cap) - w[name]) ** 2 - w[name] ** 2
    palm.loss[group, count], palm.shift[group, count] = loss, shift


@kernel
def project_on_limits(palm: Palm, w: Vector, v: Vector) -> None:
    """Exact: each group keeps its largest entries (lemma 3), and a knapsack shares out the
    names."""
    limits, top, filled = palm.limits, palm.top, palm.filled
    for group in range(len(filled)):
        filled[group] = 0
    for name in range(len(w)):
        group, v[name] = limits.group[name], 0.0
        at = filled[group]
        while at and w[top[group, at - 1]] < w[name]:
            top[group, at], at = top[group, at - 1], at - 1
        top[group, at] = name
        filled[group] = min(filled[group] + 1, limits.group_most[group], limits.most)
    for group in range(len(filled)):
        for count in range(filled[group] + 1):
            _project_group(palm, w, group, count)
        for names in range(limits.most + 1):
            palm.least[group + 1, names] = np.inf
            for count in range(min(filled[group], names) + 1):
                loss = palm.least[group, names - count] + palm.loss[group, count]
                if loss <= palm.least[group + 1, names]:
                    palm.least[group + 1, names], palm.taken[group, names] = loss, count
    names = limits.most
    for group in range(len(filled) - 1, -1, -1):
        count = palm.taken[group, names]
        for name in top[group, :count]:
            v[name] = min(max(w[name] + palm.shift[group, count], 0.0), limits.cap)
        names -= count


@kernel
def _gradient(palm: Palm) -> None:
    """For CVaR, with the threshold α projected out as in (3.10)."""
    matrix, weights = palm.matrix, palm.ahead
    if palm.tail:
        mean, weights = 0.0, palm.mismatch
        for row in range(len(matrix)):
            total = palm.u_ahead[row]
            for name in range(len(palm.ahead)):
                total += matrix[row, name] * palm.ahead[name]
            weights[row], mean = total, mean + total / len(matrix)
        for row in range(len(matrix)):
            weights[row] = palm.coupling * (weights[row] - mean) - 1 / len(matrix)
    for name in range(len(palm.gradient)):
        palm.gradient[name] = palm.linear[name]
    for row in range(len(matrix)):
        scale = weights[row] * (1 if palm.tail else 2)
        for name in range(len(palm.gradient) if scale else 0):
            palm.gradient[name] += scale * matrix[row, name]


@vectorised_entry
def run_palm(palm: Palm, first_weight: float, stages: int) -> None:
    """Starts from palm.w, with ν at `first_weight` times the gradient's Lipschitz constant."""
    w, ahead, new, nu = palm.w, palm.ahead, palm.gradient, first_weight * palm.lipschitz
    for _ in range(stages):
        project_on_limits(palm, w, palm.v)
        momentum, step = 1.0, 1 / ((2 if palm.tail else 1) * palm.lipschitz + nu)
        for name in range(len(w)):
            ahead[name] = w[name]
        for _ in range(STEPS):
            following = (1 + np.sqrt(1 + 4 * momentum**2)) / 2
            push, momentum = (momentum - 1) / following, following
            _gradient(palm)
            for name in range(len(w)):
                new[name] = ahead[name] - step * (new[name] + nu * (ahead[name] - palm.v[name]))
            project_on_simplex(new)
            for name in range(len(w)):
                ahead[name], w[name] = new[name] + push * (new[name] - w[name]), new[name]
            for row in range(len(palm.u) if palm.tail else 0):
                u = palm.u_ahead[row] - palm.mismatch[row] / (2 * palm.coupling)
                u -= min(max(u, 0.0), 1 / (2 * palm.coupling * palm.tail * len(palm.u)))
                palm.u_ahead[row], palm.u[row] = u + push * (u - palm.u[row]), u
            project_on_limits(palm, w, palm.v)
        nu *= GROWTH


def palm_scores(palm: Palm, start: Vector, first_weight: float) -> Vector:
    """High for the names that PALM ends on, and for the rest, by how near they came."""
    palm.w[:] = start
    run_palm(palm, first_weight, 2)
    early = palm.w.copy()
    run_palm(palm, first_weight * GROWTH**2, STAGES - 2)
    return palm.v + 1e-3 * palm.w + 1e-6 * early
