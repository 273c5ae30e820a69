"""Returns and an account's limits as a program, scaled so that a typical deviation is 1."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hybridest.arrays import Ints, Matrix, Vector, ints
from hybridest.native.record import Record
from hybridest.portfolio.active_set import Descent, new_descent
from hybridest.portfolio.constraints import Constraints, Limits, own_copy
from hybridest.portfolio.cvar import cvar
from hybridest.portfolio.program import Program


class Aim(NamedTuple):
    """With a covariance, it is variance or the Sharpe ratio; without, CVaR."""

    returns: Matrix
    covariance: Matrix | None
    sharpe: bool
    beta: float
    gamma: float
    turnover_cost: float
    risk_free: float
    holdings: Vector
    sold: float
    """The size of the holdings that are not among the assets, and must go."""

    def turnover(self, w: Vector) -> float:
        return float(np.abs(w - self.holdings).sum() + self.sold)

    def risk(self, w: Vector) -> float:
        if self.covariance is None:
            return cvar(-self.returns @ w, self.beta)
        return max(float(w @ self.covariance @ w), 0.0)

    def cost(self, w: Vector) -> float:
        mean, fee = float(self.returns.mean(0) @ w), self.turnover_cost * self.turnover(w)
        if self.sharpe:
            return -(mean - self.risk_free - fee) / max(self.risk(w), 1e-300) ** 0.5
        return self.risk(w) - self.gamma * mean + fee


class Market(Record):
    limits: Limits
    descent: Descent
    program: Program
    scale: float  # of the cost
    least: float
    most_short: float
    shorts: int
    own: Vector  # as in variance.Quadratic
    # An asset's variables run from first[asset] to the next's. Any further one is CVaR's threshold.
    first: Ints
    start: Vector  # how far from zero each begins
    length: Vector
    # For the Sharpe ratio: the net mean is gain·x + base, which the program weighs by `reward`.
    sharpe: int
    gain: Vector
    base: float
    reward: float = 1.0

    node: Vector
    guess: Vector
    held: Ints
    everything: Ints
    margin: Vector  # by asset: the slope of the cost as a position in it opens
    value: float = np.inf


def _stretches(constraints: Constraints, holdings: Vector) -> tuple[Ints, Vector, Vector, Vector]:
    """Each variable's asset, sign, start and length. Turnover has a kink at what is held now."""
    found = []
    for asset, held in enumerate(holdings.tolist()):
        for sign, most in (1, constraints.max_weight), (-1, constraints.max_short):
            ends = sorted({0.0, min(max(sign * held, 0.0), most), most})
            found += [(asset, sign, a, b - a) for a, b in pairwise(ends)]
    asset_of, *rest = np.array(found, float).T
    return asset_of.astype(np.int64), *(np.ascontiguousarray(one) for one in rest)


def new_market(
    aim: Aim, constraints: Constraints, limits: Limits, names: Sequence[str], own: Vector
) -> Market:
    assets, mean, is_cvar = len(names), aim.returns.mean(0), aim.covariance is None
    asset, sign, start, length = _stretches(constraints, aim.holdings)
    turning = np.where(start < sign * aim.holdings[asset], -1.0, 1.0)
    at_zero, size = aim.turnover(np.zeros(assets)), np.abs(mean).max() or 1.0
    rows: list[tuple[Vector, float, float]] = [(sign, 1.0, 1.0)]
    for group, totals in constraints.group_weights.items():
        members = np.array([(constraints.groups or {})[name] == group for name in names])
        rows.append((sign * members[asset], *totals))
    if constraints.max_gross is not None:
        rows.append((np.abs(sign), -np.inf, constraints.max_gross))
    if constraints.max_turnover is not None:
        rows.append((turning, -np.inf, constraints.max_turnover - at_zero))
    if constraints.target_return is not None:
        rows.append((sign * mean[asset] / size, constraints.target_return / size, np.inf))
    columns, row_low, row_high = (np.array(one, float) for one in zip(*rows, strict=True))

    spreads = (
        np.abs(aim.returns).mean(0) if aim.covariance is None else np.diag(aim.covariance) ** 0.5
    )
    unit = float(np.median(spreads[spreads > 0])) if spreads.any() else 1.0
    scale = 1.0 if aim.sharpe else unit if is_cvar else unit**2
    gain = (sign * mean[asset] - aim.turnover_cost * turning) / unit
    cost = (aim.turnover_cost * turning - aim.gamma * sign * mean[asset]) / scale
    low, high, days = np.zeros(len(asset)), length.copy(), len(aim.returns) * is_cvar
    if is_cvar:  # Rockafellar and Uryasev (2000): a threshold, and a slope on each loss above it
        worst = np.abs(aim.returns).max() / unit * (1 + 2 * constraints.max_short * limits.most)
        losses = -aim.returns[:, asset] * sign / unit
        columns = np.block([[columns, np.zeros((len(rows), 1))], [losses, -np.ones((days, 1))]])
        asset, sign, cost = np.r_[asset, 0], np.r_[sign, 0.0], np.r_[cost, 1.0]
        low, high = np.r_[low, -worst], np.r_[high, worst]
    program = Program(
        used=ints(len(asset)),
        asset=asset,
        sign=sign,
        low=low,
        high=high,
        cost=cost,
        offset=aim.turnover_cost * at_zero / scale,
        covariance=np.zeros((0, 0)) if aim.covariance is None else aim.covariance / unit**2,
        columns=np.ascontiguousarray(columns.T),
        row_low=np.r_[row_low, np.full(days, -np.inf)],
        row_high=np.r_[row_high, np.zeros(days)],
        limit_rows=len(rows),
        day_slope=1 / ((1 - aim.beta) * len(aim.returns)),
        w=np.zeros(assets),
        pricing=ints(len(columns) + 1),
        pooled=np.zeros(len(asset)),
        x=np.zeros(len(asset)),
        gradient=np.zeros(len(asset)),
        reduced=np.zeros(len(asset)),
        activity=np.zeros(len(columns)),
        multiplier=np.zeros(len(columns)),
    )
    return Market(
        limits=own_copy(limits),
        descent=new_descent(program),
        program=program,
        scale=scale,
        most_short=float(constraints.max_short),
        least=float(constraints.min_holding),
        shorts=int(constraints.max_short > 0),
        own=own / unit,
        first=np.searchsorted(asset[: len(start)], np.arange(assets + 1)),
        start=start,
        length=length,
        sharpe=int(aim.sharpe),
        gain=gain,
        base=-(aim.risk_free + aim.turnover_cost * at_zero) / unit,
        held=ints(assets),
        everything=np.arange(len(asset)),
        node=np.zeros(1 + assets),
        guess=np.zeros(assets),
        margin=np.zeros(assets),
    )
