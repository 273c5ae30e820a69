"""Portfolios within an account's limits: shorts, least holdings, turnover and a target return."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from hybridest.arrays import Ints, Vector, ints
from hybridest.errors import InputError
from hybridest.native.kernels import prepare
from hybridest.portfolio.constraints import Constraints, Limits, choose_support, limits_for
from hybridest.portfolio.market import Aim, Market, new_market
from hybridest.portfolio.positions import FREE, IN, work_on
from hybridest.portfolio.swaps import Holding, swap_search
from hybridest.portfolio.variance import own_risk
from hybridest.search.certificate import (
    FINISHED,
    NODE_LIMIT,
    NOT_SEARCHED,
    Certificate,
    SearchLimits,
)
from hybridest.search.driver import Clock, Problem, search
from hybridest.search.frontier import Frontier

STARTS, BREADTH = 3, 8
# The local method still branches a little, which often finds a better set or closes the gap.
LOCAL_WORK = 2000
# To learn which limits conflict.
FEASIBILITY_NODES = 20_000
# Each limit's name, and the fields that lift it.
_LIFTED: dict[str, dict[str, object]] = {
    "max-assets": {"max_assets": None},
    "max-weight": {"max_weight": 1.0},
    "max-per-group": {"max_per_group": None},
    "group-weight": {"group_weights": {}},
    "min-holding": {"min_holding": 0.0},
    "max-gross": {"max_gross": None},
    "target-return": {"target_return": None},
    "max-turnover": {"max_turnover": None},
}
_NO_FRONTIER = Frontier(rows=np.zeros((1, 1)), best=np.zeros(1), kept=np.zeros((1, 1)))


class _Markets(threading.local):
    """One for each thread, since building one takes as long as hundreds of solves."""

    def __init__(self, build: Callable[[], Market]) -> None:
        self.own = build()

    def explore(self, frontier: Frontier) -> None:
        work_on(self.own, frontier, ints(0), FREE, 0.0)


@cache
def compile_solver() -> None:
    aim = Aim(np.ones((2, 1)), None, False, 0.5, 0.0, 0.0, 0.0, np.zeros(1), 0.0)
    market = new_market(aim, Constraints(), limits_for(Constraints(), "a"), "a", np.zeros(1))
    prepare(work_on, market, _NO_FRONTIER, ints(0), 0.0, 0.0)


def _solve(market: Market, names: Ints, guess: Vector, enough: float) -> Holding | None:
    if not len(names):
        return None
    market.guess[:] = guess
    work_on(market, _NO_FRONTIER, names, IN, enough)
    if market.value == np.inf:
        return None
    return Holding(market.value, market.program.w.copy(), market.margin.copy())


def _local_search(
    market: Market, relaxed: Vector, warm: Sequence[Vector], clock: Clock, rng: np.random.Generator
) -> Holding | None:
    limits, solve, seen = market.limits, partial(_solve, market), set[bytes]()
    best, sizes = None, np.abs(relaxed)
    for attempt in range(1 + len(warm) + STARTS):
        if attempt <= len(warm):
            guess = [relaxed, *warm][attempt]
            score = np.abs(guess) + 1e-6 * sizes
        else:  # the relaxed weights, shaken, with a part of the best set so far
            guess = relaxed
            score = (sizes + 1e-3 / limits.most) * rng.exponential(size=len(sizes))
            score += np.abs(best.w) * (rng.random(len(sizes)) < 0.4) if best else 0
        names = np.flatnonzero(choose_support(limits, score) & ((score > 0) | (attempt > 0)))
        if found := solve(names, guess, np.inf):
            found = swap_search(limits, solve, found, BREADTH, seen, clock.is_out_of_time)
            best = found if best is None or found.value < best.value else best
        if clock.is_out_of_time():
            break
    return best


def _search(
    aim: Aim, markets: _Markets, root: float, best: Vector | None, clock: Clock, most: float
) -> tuple[Vector, Certificate]:
    market = markets.own

    def polish(w: Vector) -> tuple[float, Vector]:
        w = np.where((w != 0) & (np.abs(w) < market.least), np.sign(w) * market.least, w)
        w = np.clip(w, -market.most_short, market.limits.cap)
        return aim.cost(w), w

    task = Problem(
        np.r_[root, np.zeros(len(aim.holdings))][None],
        lambda: markets.explore,
        *((np.inf, np.zeros(len(aim.holdings))) if best is None else polish(best)),
        polish,
        lambda cost, w: 1e-10 * market.scale,
    )
    return search(task, clock, most)[:2]


def _first_portfolio(
    aim: Aim, constraints: Constraints, names: Sequence[str], clock: Clock
) -> Vector | bool:
    """Any that meets the limits; False if none does, and True if the search could not tell."""
    try:
        limits = limits_for(constraints, names)
    except InputError:
        return False
    nothing = np.zeros(len(names))
    aimless = aim._replace(
        covariance=np.zeros((len(names),) * 2), sharpe=False, gamma=0.0, turnover_cost=0.0
    )
    markets = _Markets(partial(new_market, aimless, constraints, limits, names, nothing))
    own_clock = Clock(SearchLimits(time_limit=clock.limits.time_limit, threads=1))
    w, found = _search(aimless, markets, 0.0, None, own_clock, FEASIBILITY_NODES)
    return w if found.cost < np.inf else found.lower_bound < np.inf


def _refusal(aim: Aim, constraints: Constraints, names: Sequence[str], clock: Clock) -> InputError:
    """Lifts each limit that is not needed for the conflict."""
    conflicting = []
    for name, lifted in _LIFTED.items():
        ((field, nothing),) = lifted.items()
        if (value := getattr(constraints, field)) == nothing:
            continue
        rest = replace(constraints, **lifted)  # type: ignore[arg-type]
        if _first_portfolio(aim, rest, names, clock) is False:
            constraints = rest
        else:
            conflicting.append(f"{name} {value:g}" if isinstance(value, int | float) else name)
    cause = f"no portfolio of these {len(names)} assets can meet {' and '.join(conflicting)}"
    cause += " together" * (len(conflicting) > 1)
    if constraints.max_short and constraints.target_return is not None:
        cause += f", with max-short {constraints.max_short:g}"
    if constraints.target_return is not None:
        cause += f". The best asset's mean return is {aim.returns.mean(0).max():.4g} a period"
    return InputError(cause)


def best_within_account(
    aim: Aim,
    constraints: Constraints,
    limits: Limits,
    names: Sequence[str],
    prove: bool,
    warm: Sequence[Vector],
    clock: Clock,
    rng: np.random.Generator,
) -> tuple[Vector, Certificate]:
    pooling = aim.covariance is not None and limits.most < len(names)
    own = own_risk(aim.covariance) if aim.covariance is not None and pooling else 0 * aim.holdings
    markets = _Markets(partial(new_market, aim, constraints, limits, names, own))
    market = markets.own
    market.guess[:] = aim.holdings
    root = work_on(market, _NO_FRONTIER, np.arange(len(names)), FREE, np.inf)
    starts = [*warm, *[aim.holdings] * bool(aim.holdings.any())]
    relaxed = market.program.w.copy()
    found = _local_search(market, relaxed, starts, clock, rng) if root < np.inf else None
    if found is None:
        first = _first_portfolio(aim, constraints, names, clock)
        if first is False:
            raise _refusal(aim, constraints, names, clock)
        if first is True:
            raise InputError("no portfolio that meets the limits was found in time. Loosen one.")
        found = _solve(market, np.flatnonzero(first), first, np.inf) or Holding(
            aim.cost(first), first, first
        )
        solve = partial(_solve, market)
        found = swap_search(limits, solve, found, BREADTH, set(), clock.is_out_of_time)
    w, certificate = _search(
        aim, markets, root, found.w, clock, np.inf if prove else LOCAL_WORK / len(names)
    )
    if aim.sharpe and certificate.cost >= 0:
        raise InputError(
            "no portfolio within the limits was found to have a mean return above the risk-free "
            "rate and its costs, so none has a Sharpe ratio to maximise"
        )
    if certificate.certified and certificate.stopped == NODE_LIMIT:
        return w, replace(certificate, stopped=FINISHED)
    cut_short = not prove and certificate.stopped == NODE_LIMIT
    return w, replace(certificate, stopped=NOT_SEARCHED) if cut_short else certificate
