"""The branch-and-bound driver.

It works in rounds. The most promising open nodes are dealt to a fixed number of tasks; each task
searches depth first, in a compiled kernel, until its budget of work is spent; and the results are
merged in order. No task sees another's progress, so threads do not affect the answer.
"""

import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hybridest.arrays import Matrix, Vector
from hybridest.search import certificate as words
from hybridest.search.certificate import Certificate, SearchLimits, SearchState
from hybridest.search.frontier import BOUND, Frontier

TASKS = 8
MOST_DEALT = 48
STACK_ROWS = 1024
FIRST_BUDGET, LAST_BUDGET = 2e4, 8e6
# Past this the search takes the newest nodes first, which stops the pool from growing.
POOL_BYTES, POOL_ROWS = 2**26, 50_000
DEFAULT_TOLERANCE, LEAST_TOLERANCE = 1e-3, 1e-9

Explorer = Callable[[Frontier], None]


@dataclass
class Problem:
    roots: Matrix
    new_explorer: Callable[[], Explorer]
    """Called once for each task, so that each has its own working arrays."""
    cost: float
    best: Vector
    polish: Callable[[Vector], tuple[float, Vector]] | None = None
    """Improves a solution that a kernel found, and gives its true cost."""
    resolution: Callable[[float, Vector], float] = lambda cost, best: 0.0
    """The gap that rounding keeps open beside this solution. The search stops there, which proves
    nothing more."""
    most_kept: int = 0
    found_size: int = 0
    """Of a solution as a kernel finds it, if `polish` turns that into something else."""
    rounding: float = 0.0
    """The share of itself by which rounding may have raised a bound."""


class Outcome(NamedTuple):
    best: Vector
    certificate: Certificate
    leftover: Matrix
    """The nodes that were kept or are still open."""


@dataclass
class Clock:
    """The time and the nodes spent so far, shared by the searches of one call."""

    limits: SearchLimits
    started: float = field(default_factory=time.perf_counter)
    nodes: int = 0
    interrupted: bool = False

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    @property
    def tolerance(self) -> float:
        given = self.limits.tolerance
        return DEFAULT_TOLERANCE if given is None else max(given, LEAST_TOLERANCE)

    def is_out_of_time(self) -> bool:
        return self.limits.time_limit is not None and self.seconds >= self.limits.time_limit

    def reason_to_stop(self) -> str | None:
        limits = self.limits
        if self.interrupted:
            return words.INTERRUPTED
        if self.is_out_of_time():
            return words.TIME_LIMIT
        return (
            words.NODE_LIMIT
            if limits.node_limit is not None and self.nodes >= limits.node_limit
            else None
        )

    def certify(self, cost: float, bound: float, stopped: str, zero: float = 0.0) -> Certificate:
        """The one place that decides `certified`. `bound` must already allow for rounding, and a
        cost no larger than `zero` is zero but for rounding."""
        cost, bound = float(cost), float(min(bound, cost))
        closed = cost - bound <= self.tolerance * abs(cost) < np.inf or max(cost, -bound) <= zero
        return Certificate(
            cost=cost,
            lower_bound=bound,
            certified=bool(closed),
            stopped=stopped,
            nodes=self.nodes,
            seconds=self.seconds,
        )


class _State(NamedTuple):
    """Replaced in one assignment, so that Ctrl-C cannot catch it half updated."""

    cost: float
    best: Vector
    floor: float
    pool: Matrix
    kept: list[Matrix]

    def lower_bound(self, problem: Problem) -> float:
        least = self.pool[:, BOUND].min(initial=min(self.floor, self.cost))
        return float(least * (1 - problem.rounding))


def _deal(pool: Matrix, frontiers: list[Frontier]) -> Matrix:
    """Returns the nodes that stay in the pool."""
    count = min(len(pool), TASKS * MOST_DEALT)
    if len(pool) > POOL_ROWS or pool.nbytes > POOL_BYTES:
        chosen = np.arange(len(pool) - count, len(pool))[::-1]
    else:  # among equal bounds the newest go first, since they are deepest
        chosen = len(pool) - 1 - np.argsort(pool[::-1, 0], kind="stable")[:count]
    for task, frontier in enumerate(frontiers):
        share = chosen[task::TASKS][::-1]
        frontier.rows[: len(share)], frontier.count = pool[share], len(share)
    return np.delete(pool, chosen, 0)


def _merge(problem: Problem, state: _State, rest: Matrix, frontiers: list[Frontier]) -> _State:
    cost, best, winner = state.cost, state.best, min(frontiers, key=lambda frontier: frontier.cost)
    floor = min(state.floor, *(frontier.floor for frontier in frontiers))
    if winner.cost < cost:
        found = (
            problem.polish(winner.best.copy())
            if problem.polish
            else (winner.cost, winner.best.copy())
        )
        cost, best = found if found[0] < cost else (cost, best)
    pool = np.concatenate([rest, *(frontier.rows[: frontier.count] for frontier in frontiers)])
    kept = [
        frontier.kept[: frontier.kept_count].copy() for frontier in frontiers if frontier.kept_count
    ]
    return _State(cost, best, floor, pool[pool[:, BOUND] <= cost], state.kept + kept)


def search(problem: Problem, clock: Clock, most_nodes: float = np.inf) -> Outcome:
    """Stops at the clock's limits, after `most_nodes` more nodes, or on Ctrl-C, with a valid
    bound."""
    width, limits, last_node = problem.roots.shape[1], clock.limits, clock.nodes + most_nodes
    frontiers = [
        Frontier(
            rows=np.empty((STACK_ROWS, width)),
            best=np.zeros(problem.found_size) if problem.found_size else problem.best.copy(),
            # So that rounding cannot leave the gap a hair too wide.
            tolerance=0.999 * clock.tolerance,
            kept=np.empty((STACK_ROWS if problem.most_kept else 1, width)),
        )
        for _ in range(TASKS)
    ]
    explorers = [problem.new_explorer() for _ in range(TASKS)]
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    threads, budget, stopped = min(limits.threads or cores, TASKS), FIRST_BUDGET, None
    state = _State(problem.cost, problem.best, np.inf, problem.roots, [])
    resolved_at, resolution = np.inf, 0.0

    def work(tasks: list[int]) -> None:
        for task in iter(tasks.pop, -1):
            explorers[task](frontiers[task])

    with ThreadPoolExecutor(max(threads - 1, 1)) as helpers:
        try:
            while len(state.pool):
                stopped = clock.reason_to_stop() or (
                    words.NODE_LIMIT if clock.nodes >= last_node else None
                )
                if stopped or sum(map(len, state.kept)) > problem.most_kept:
                    stopped = stopped or words.MEMORY_LIMIT
                    break
                rest = _deal(state.pool, frontiers)
                if state.cost != resolved_at:
                    resolved_at, resolution = state.cost, problem.resolution(state.cost, state.best)
                for frontier in frontiers:
                    frontier.absolute_tolerance = resolution
                    frontier.cost, frontier.budget, frontier.nodes, frontier.kept_count = (
                        state.cost,
                        budget,
                        0,
                        0,
                    )
                tasks = [-1] * threads + [task for task in range(TASKS) if frontiers[task].count]
                running = [
                    helpers.submit(work, tasks) for _ in range(threads - 1 if budget > 1e5 else 0)
                ]
                work(tasks)
                for helper in running:
                    helper.result()
                state = _merge(problem, state, rest, frontiers)
                clock.nodes += sum(frontier.nodes for frontier in frontiers)
                budget = min(1.3 * budget, LAST_BUDGET)
                if limits.progress:
                    bound = state.lower_bound(problem)
                    limits.progress(SearchState(state.cost, bound, clock.nodes, clock.seconds))
        except KeyboardInterrupt:
            clock.interrupted, stopped = True, words.INTERRUPTED
    proof = clock.certify(state.cost, state.lower_bound(problem), stopped or words.FINISHED)
    return Outcome(state.best, proof, np.concatenate([*state.kept, state.pool]))
