"""Conditional value at risk: the mean loss over the worst share of days."""

import numpy as np

from hybridest.arrays import Ints, Matrix, Vector
from hybridest.native.kernels import entry, kernel
from hybridest.native.record import Record
from hybridest.native.selection import q_max
from hybridest.portfolio.constraints import Limits
from hybridest.portfolio.weights import add_up, cheapest
from hybridest.search.simplex import (
    BOUND,
    INFEASIBLE,
    WITHIN,
    Simplex,
    enforce_bounds,
    enter,
    new_simplex,
    start,
)


class Tail(Record):
    limits: Limits
    losses: Matrix  # by asset and day
    linear: Vector
    days: float  # in the tail; need not be whole
    lp: Simplex
    w: Vector
    gradient: Vector
    daily: Vector
    scratch: Vector
    share: Vector


def new_tail(limits: Limits, returns: Matrix, linear: Vector, beta: float) -> Tail:
    days, assets = returns.shape
    return Tail(
        limits=limits,
        losses=np.ascontiguousarray(-returns.T),
        linear=linear,
        days=(1 - beta) * days,
        lp=new_simplex(limits.most + 1),
        w=np.zeros(assets),
        gradient=np.zeros(assets),
        daily=np.zeros(days),
        scratch=np.zeros(days),
        share=np.zeros(days),
    )


def cvar(losses: Vector, beta: float) -> float:
    days = (1 - beta) * len(losses)
    return float(np.sort(losses)[::-1] @ np.clip(days - np.arange(len(losses)), 0, 1) / days)


@kernel
def _tangent(tail: Tail, names: Ints, asked: Ints) -> None:
    """The gradient at tail.w, for the `asked` names."""
    daily, share, left = tail.daily, tail.share, tail.days
    for day in range(len(daily)):
        daily[day] = 0.0
    for name in names:
        for day in range(len(daily)):
            daily[day] += tail.w[name] * tail.losses[name, day]
    for day in range(len(daily)):
        tail.scratch[day] = daily[day]
    edge = q_max(tail.scratch, min(int(tail.days), len(daily) - 1))
    for name in asked:
        tail.gradient[name] = tail.linear[name]
    for day in range(len(daily)):
        share[day] = daily[day] > edge
        left -= share[day]
    for day in range(len(daily)):
        if daily[day] == edge:
            share[day], left = min(left, 1.0), left - min(left, 1.0)
        if share[day] > 0:
            for name in asked:
                tail.gradient[name] += share[day] / tail.days * tail.losses[name, day]


@kernel
def _total_exceeded(tail: Tail, names: Ints) -> float:
    """Puts in the simplex's row the limit on a total that is most exceeded; returns by how much."""
    limits = tail.limits
    total = add_up(limits, names, tail.w)
    worst, excess, sign = -1, abs(total - 1), np.sign(total - 1)
    for group in range(len(limits.total)):
        over, under = (
            limits.total[group] - limits.group_high[group],
            limits.group_low[group] - limits.total[group],
        )
        if max(over, under) > excess:
            worst, excess, sign = group, max(over, under), np.sign(over - under)
    for k in range(len(names)):
        tail.lp.row[k] = sign * (worst < 0 or limits.group[names[k]] == worst)
    tail.lp.row[len(names)] = 0.0
    return excess


@entry
def solve_on(tail: Tail, names: Ints, guess: Vector, enough: float, everyone: Ints) -> float:
    """By cutting planes (Künzi-Bay and Mayer 2006). Returns infinity if the least value is not
    below `enough`. Leaves the weights in tail.w, and a gradient for every name."""
    lp, count, value = tail.lp, len(names), np.inf
    for name in everyone:
        tail.w[name] = 0.0
    for k in range(count):
        lp.point[k] = guess[names[k]]
    for turn in range(200 + 100 * count):
        bounds = enforce_bounds(lp, 0.0, tail.limits.cap) if turn else WITHIN
        if bounds == INFEASIBLE or (turn and lp.point[count] >= enough):
            return np.inf
        if bounds != WITHIN:
            continue
        for k in range(count):
            tail.w[names[k]] = lp.point[k]
        excess = _total_exceeded(tail, names) if turn else 0.0
        if excess > 1e-10:
            if not enter(lp, excess, BOUND):
                return np.inf
            continue
        _tangent(tail, names, names)
        value, lp.row[count] = 0.0, -1.0
        for k in range(count):
            lp.row[k] = tail.gradient[names[k]]
            value += lp.row[k] * lp.point[k]
        if turn == 0:
            start(lp, count, 0.0, 0, 0.0, tail.limits.cap)
        elif value - lp.point[count] <= 1e-7 * abs(value) or not enter(
            lp, value - lp.point[count], 0
        ):
            _tangent(tail, names, everyone)
            return value if value < enough else np.inf
    return np.inf


def linear_program(tail: Tail, names: Ints) -> tuple[Vector, float]:
    """The best weights on these names, by HiGHS, and a lower bound that its duals prove."""
    from scipy import sparse
    from scipy.optimize import linprog

    limits, days, count = tail.limits, tail.losses.shape[1], len(names)
    members = sparse.csr_array((limits.group[names] == np.arange(len(limits.total))[:, None]) * 1.0)
    # HiGHS's tolerances are absolute, so it is given returns of about 0.01 whatever their units.
    unit = 100 * np.median(np.abs(tail.losses[names]).mean(1)) or 1.0
    rows = sparse.block_array(
        [
            [
                sparse.csr_array(tail.losses[names].T / unit),
                -np.ones((days, 1)),
                -sparse.eye_array(days),
            ],
            [members, None, None],
            [-members, None, None],
        ]
    )
    solved = linprog(
        np.r_[tail.linear[names] / unit, 1, np.full(days, 1 / tail.days)],
        rows,
        np.r_[np.zeros(days), limits.group_high, -limits.group_low],
        [np.r_[np.ones(count), np.zeros(days + 1)]],
        [1],
        [(0, limits.cap)] * count + [(None, None)] + [(0, None)] * days,
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    w, share = np.zeros(len(tail.w)), np.full(days, 1 / days)
    if solved.success:
        w[names] = np.clip(solved.x[:count], 0, limits.cap)
        share = np.clip(-solved.ineqlin.marginals[:days], 0, 1 / tail.days)
    # Any weighting of the days within these limits gives a valid bound, so make this one exact.
    room = share if share.sum() > 1 else 1 / tail.days - share
    share = share + (1 - share.sum()) * room / (room.sum() + 1e-300)
    lost = 1e-14 * (np.abs(tail.losses) @ share + np.abs(tail.linear)) * np.sqrt(days)
    bound = cheapest(limits, names, tail.losses @ share + tail.linear - lost, np.zeros(len(w)))
    return w, bound - 1e-12 * abs(bound)
