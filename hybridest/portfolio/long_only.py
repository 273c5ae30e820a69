"""Variance and CVaR with no short sales, least holdings or turnover, by their own solvers."""

from dataclasses import replace
from functools import partial

import numpy as np

from hybridest.arrays import Ints, Matrix, Vector
from hybridest.native.kernels import prepare
from hybridest.portfolio import cvar, variance
from hybridest.portfolio.constraints import Limits, choose_support
from hybridest.portfolio.palm import Palm, new_palm, palm_scores, run_palm
from hybridest.portfolio.swaps import Holding, Solver, swap_search
from hybridest.portfolio.weights import cheapest
from hybridest.search.certificate import (
    FINISHED,
    NODE_LIMIT,
    NOT_SEARCHED,
    Certificate,
)
from hybridest.search.driver import Clock, Problem, search
from hybridest.search.frontier import Frontier

# The local method still branches a little, which often finds a better set or closes the gap.
LOCAL_WORK = 150_000


def _local_search(
    limits: Limits,
    palm: Palm,
    solve: Solver,
    scores: list[Vector],
    starts: int,
    clock: Clock,
    rng: np.random.Generator,
) -> Holding | None:
    """PALM from several starts; then an exact solve on each support, and swaps."""
    assets, best, seen = len(limits.group), None, set[bytes]()
    for attempt in range(len(scores) + starts):
        if attempt < len(scores):
            score = scores[attempt]
        elif attempt < len(scores) + 2:
            score = palm_scores(
                palm, np.full(assets, 1 / assets), (1e-4, 3e-3)[attempt - len(scores)]
            )
        else:  # the relaxed weights, shaken, with a part of the best set so far
            score = (scores[0] + 1e-3 / limits.most) * rng.exponential(size=assets) + (
                best.w if best else 0
            ) * (rng.random(assets) < 0.4)
        if found := solve(np.flatnonzero(choose_support(limits, score)), np.zeros(assets), np.inf):
            found = swap_search(limits, solve, found, 8, seen, clock.is_out_of_time)
            best = found if best is None or found.value < best.value else best
        if clock.is_out_of_time():
            break
    return best


def minimise_variance(
    limits: Limits,
    covariance: Matrix,
    linear: Vector,
    prove: bool,
    warm: list[Vector],
    clock: Clock,
    rng: np.random.Generator,
) -> tuple[Vector, Certificate]:
    assets, sizes = len(linear), np.sqrt(np.abs(np.diag(covariance)))
    scale = sizes.min() ** 2
    problem = variance.new_quadratic(limits, covariance, linear, np.zeros(assets))

    def solve(names: Ints, guess: Vector, enough: float, precision: float = 1e-9) -> Holding | None:
        value = variance.solve_on(problem, names, guess, enough, precision * scale)
        return Holding(value, problem.w.copy(), problem.gradient.copy()) if value < enough else None

    def polish(w: Vector) -> tuple[float, Vector]:
        exact = solve(np.flatnonzero(w), w, np.inf, 1e-15)
        w = exact.w if exact else w
        return float(w @ covariance @ w + linear @ w), w

    def terms(w: Vector) -> float:
        """What the cost would be if nothing in it cancelled. Its rounding is a share of this."""
        return float((sizes @ w) ** 2 + np.abs(linear) @ w)

    relaxed = solve(np.arange(assets), np.zeros(assets), np.inf, 1e-6)
    assert relaxed
    best = _local_search(
        limits,
        new_palm(limits, covariance, linear),
        solve,
        [relaxed.w, *warm],
        2 if warm else 6,
        clock,
        rng,
    )
    assert best
    own = variance.own_risk(covariance)
    root = (
        relaxed.value
        - relaxed.gradient @ relaxed.w
        + cheapest(limits, np.arange(assets), relaxed.gradient, np.zeros(assets))
    )
    task = Problem(
        np.r_[
            root - 1e-13 * (terms(relaxed.w) + sizes @ relaxed.w * sizes.max()), np.zeros(assets)
        ][None],
        lambda: partial(
            variance.explore_holdings, variance.new_quadratic(limits, covariance, linear, own)
        ),
        *polish(best.w),
        polish,
        lambda cost, w: 1e-12 * terms(w),
    )
    w, found, _ = search(task, clock, np.inf if prove else LOCAL_WORK / assets)
    # No variance is negative, whatever a tangent says.
    bound = max(found.lower_bound, float(linear.min()))
    certificate = clock.certify(found.cost, bound, found.stopped, 1e-13 * terms(w))
    cut_short = not prove and certificate.stopped == NODE_LIMIT
    return w, replace(certificate, stopped=NOT_SEARCHED) if cut_short else certificate


def minimise_cvar(
    limits: Limits,
    returns: Matrix,
    linear: Vector,
    beta: float,
    warm: list[Vector],
    clock: Clock,
    rng: np.random.Generator,
) -> tuple[Vector, Certificate]:
    tail, everyone = cvar.new_tail(limits, returns, linear, beta), np.arange(len(linear))

    def solve(names: Ints, guess: Vector, enough: float) -> Holding | None:
        value = cvar.solve_on(tail, names, guess, enough, everyone)
        return (
            Holding(value, np.where(tail.w > 1e-9, tail.w, 0), tail.gradient.copy())
            if value < enough
            else None
        )

    relaxed, bound = cvar.linear_program(tail, everyone)
    support = choose_support(limits, relaxed)
    if relaxed[~support].any():
        best = _local_search(
            limits,
            new_palm(limits, returns, linear, 1 - beta),
            solve,
            [relaxed, *warm],
            2 if warm else 12,
            clock,
            rng,
        )
        support = choose_support(limits, best.w) if best else support
    w = cvar.linear_program(tail, np.flatnonzero(support))[0]
    w[w < 1e-12] = 0
    certificate = clock.certify(
        cvar.cvar(-returns @ w, beta) + float(linear @ w),
        bound,
        clock.reason_to_stop() or NOT_SEARCHED,
    )
    return w, replace(certificate, stopped=FINISHED) if certificate.certified else certificate


def compile_long_only(limits: Limits, objective: str) -> None:
    matrix, vector, names = np.ones((1, 1)), np.zeros(1), limits.group
    prepare(run_palm, new_palm(limits, matrix, vector), 1.0, 1)
    prepare(cheapest, limits, names, vector, vector)
    if objective == "cvar":
        import scipy.optimize  # noqa: F401

        prepare(
            cvar.solve_on, cvar.new_tail(limits, matrix, vector, 0.5), names, vector, 0.0, names
        )
    else:
        problem = variance.new_quadratic(limits, matrix, vector, vector)
        prepare(variance.solve_on, problem, names, vector, 0.0, 0.0)
        prepare(variance.explore_holdings, problem, Frontier(rows=matrix, best=vector, kept=matrix))
