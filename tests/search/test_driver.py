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


def test_ctrl_c_returns_the_best_so_far():
    cut = solve(progress=lambda state: state.nodes > 1000 and os.kill(os.getpid(), signal.SIGINT))
    assert (cut.stopped, cut.certified) == ("interrupted", False)
    assert cut.lower_bound <= solve().cost <= cut.cost * (1 + 1e-9)


def test_the_gap_only_closes():
    states = []
    final = solve(progress=states.append)
    assert (np.diff([state.lower_bound for state in states]) >= 0).all()
    assert (np.diff([state.cost for state in states]) <= 0).all()
    assert final.certified and states[-1].lower_bound == final.lower_bound


def test_a_full_pool_stops_growing_and_the_proof_still_ends(monkeypatch):
    peaks, deal = [], driver._deal
    monkeypatch.setattr(
        driver, "_deal", lambda pool, frontiers: peaks.append(len(pool)) or deal(pool, frontiers)
    )
    x, y, *_ = switching_data(4, 5, 100)
    sizes = []
    for rows in 10**9, 100:
        monkeypatch.setattr(driver, "POOL_ROWS", rows)
        identify(x, y, 4, box=10, limits=SearchLimits(node_limit=4_000_000))
        sizes.append(max(peaks))
        peaks.clear()
    assert sizes[1] < 0.75 * sizes[0]
    assert solve().certified
