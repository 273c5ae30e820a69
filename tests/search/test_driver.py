import os
import signal

import numpy as np
import pytest

from hybridest import SearchLimits, identify
from hybridest.search import driver
from hybridest_sim import switching_data

X, Y, *_ = switching_data(3, 3, 200)


def solve(**limits):
    return identify(X, Y, 3, box=10, limits=SearchLimits(**limits))


def test_threads_do_not_change_the_search():
    one, two = (solve(threads=threads, node_limit=20_000) for threads in (1, 2))
    assert (one.cost, one.lower_bound, one.nodes) == (two.cost, two.lower_bound, two.nodes)


@pytest.mark.parametrize(
    ("limits", "reason"), [({"node_limit": 100}, "node limit"), ({"time_limit": 0}, "time limit")]
)
def test_a_search_that_is_cut_short_says_so(limits, reason):
    cut = solve(**limits)
    assert (cut.stopped, cut.certified) == (reason, False)
    assert cut.lower_bound <= solve().cost <= cut.cost * (1 + 1e-9)


def test_ctrl_c_returns_the_best_so_far(request):
    # A job that a shell runs in the background starts with SIGINT ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    cut = solve(progress=lambda state: state.nodes > 1000 and os.kill(os.getpid(), signal.SIGINT))
    assert (cut.stopped, cut.certified) == ("interrupted", False)
    assert cut.lower_bound <= solve().cost <= cut.cost * (1 + 1e-9)


def test_the_gap_only_closes():
    states = []
    final = solve(progress=states.append)
    assert (np.diff([state.lower_bound for state in states]) >= 0).all()
    assert (np.diff([state.cost for state in states]) <= 0).all()
    assert final.certified and states[-1].lower_bound == final.lower_bound


DEPTH = 16
LEAF_COSTS = 100.0 + np.random.default_rng(0).permutation(2**DEPTH)


def split_once(frontier):
    """A full binary tree. A node is (bound, number), and its bound is its depth, so that nothing
    is ever pruned and the most promising nodes are the shallowest."""
    depth, number = frontier.rows[: frontier.count].T.copy()
    for leaf in number[depth == DEPTH].astype(int):
        if LEAF_COSTS[leaf] < frontier.cost:
            frontier.cost, frontier.best[0] = LEAF_COSTS[leaf], leaf
    children = [np.c_[depth + 1, 2 * number + side][depth < DEPTH] for side in (0, 1)]
    frontier.nodes, frontier.count = len(depth), 2 * len(children[0])
    frontier.rows[: frontier.count] = np.concatenate(children)


@pytest.mark.slow
@pytest.mark.parametrize("limit", [{}, {"POOL_ROWS": 1000}, {"POOL_BYTES": 16_000}], ids=str)
def test_a_full_pool_stops_growing_and_the_proof_still_ends(monkeypatch, limit):
    sizes, deal = [], driver._deal
    monkeypatch.setattr(
        driver, "_deal", lambda pool, frontiers: sizes.append(len(pool)) or deal(pool, frontiers)
    )
    for name, value in ({"POOL_ROWS": 10**9} | limit).items():
        monkeypatch.setattr(driver, name, value)
    problem = driver.Problem(np.zeros((1, 2)), lambda: split_once, np.inf, np.zeros(1))
    best, proof, _ = driver.search(problem, driver.Clock(SearchLimits(threads=1)))
    assert (best[0], proof.lower_bound, proof.certified) == (LEAF_COSTS.argmin(), 100, True)
    assert proof.nodes == 2 ** (DEPTH + 1) - 1
    if limit:  # past the limit, at most one round's nodes wait at each depth
        assert max(sizes) <= 1000 + DEPTH * driver.TASKS * driver.MOST_DEALT
    else:
        assert max(sizes) > 2 ** (DEPTH - 1)
