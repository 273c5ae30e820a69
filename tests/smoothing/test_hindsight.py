"""Hindsight in switching models, against every path of modes and against the truth."""

import itertools
from functools import cache

import numpy as np
import pytest

from hybridest import Model, SmootherOptions, smooth
from support import hop

ROWS, CHANCES = 9, np.array([[0.8, 0.2], [0.3, 0.7]])


@cache
def problem(seed):
    """Two modes that differ in everything; and, by row, the exact probability of the first and the
    state's mean and std, from the joint Gaussian of each path."""
    rng = np.random.default_rng(seed)
    (a, b), q, r = rng.uniform(-1, 1, (2, 2)), rng.uniform(0.2, 1, 2), rng.uniform(0.3, 1, 2)
    modes = {
        f"m{k}": {
            "next": {"x": f"({a[k]})*x + ({b[k]})"},
            "noise": {"x": q[k]},
            "measurements": {"y": {"std": r[k]}},
        }
        for k in range(2)
    }
    model = Model(
        states=["x"],
        modes=modes,
        measurements={"y": {"value": "x", "std": 1}},
        switching={"matrix": CHANCES.tolist()},
        initial={"x": {"mean": 0, "std": 1}},
    )
    y, paths, found = rng.normal(size=ROWS), [*itertools.product((0, 1), repeat=ROWS)], []
    for path in map(np.array, paths):
        back = np.linalg.inv(np.eye(ROWS) - np.diag(a[path[1:]], -1))
        mean, root = back @ np.r_[0, b[path[1:]]], back * np.r_[1, q[path[1:]]]
        spread = root @ root.T
        whole = spread + np.diag(r[path] ** 2)
        gain, error = np.linalg.solve(whole, spread).T, y - mean
        fit = np.exp(-error @ np.linalg.solve(whole, error) / 2) / np.linalg.det(whole) ** 0.5
        prior = CHANCES[path[:-1], path[1:]].prod()
        found.append((prior * fit, mean + gain @ error, np.diag(spread - gain @ spread)))
    weights, means, variances = map(np.array, zip(*found, strict=True))
    weights /= weights.sum()
    mean = weights @ means
    std = np.sqrt(weights @ (variances + (means - mean) ** 2))
    return model, y, np.c_[weights @ (np.array(paths) == 0), mean, std]


def worst_error(seed, hypotheses, lag):
    model, y, exact = problem(seed)
    ours = smooth(model, range(ROWS), {"y": y}, lag=lag, options=SmootherOptions(hypotheses))
    return np.abs(np.c_[ours.probability[:, 0], ours.mean, ours.std] - exact).max()


@pytest.mark.slow
@pytest.mark.parametrize("lag", [ROWS, None])
def test_probabilities_means_and_deviations_approach_those_from_every_path(lag):
    few, more, most = (max(worst_error(k, n, lag) for k in range(6)) for n in (4, 8, 32))
    assert most < 1e-3 and most < more / 3 and more < few / 3


def test_hamiltons_autoregression_has_its_exact_smoothed_probabilities():
    """The state is the last two deviations, so three modes in a row make a plain hidden chain."""
    levels, ar, rng = np.array([-0.4, 1.2]), np.array([0.3, -0.4]), np.random.default_rng(0)
    y = levels[np.arange(120) // 7 % 2] + rng.normal(0, 0.8, 120)
    triples = np.array([*itertools.product((0, 1), repeat=3)])  # newest first
    moves = np.array(
        [[CHANCES[a[0], b[0]] * all(a[:2] == b[1:]) for b in triples] for a in triples]
    )
    errors = [(y[k - 2 : k + 1][::-1] - levels[triples]) @ np.r_[1, -ar] for k in range(2, 120)]
    fits = np.exp(-np.square(errors) / (2 * 0.8**2))
    forward, back = np.ones((2, 119, 8))
    for k in range(118):
        forward[k + 1], back[-k - 2] = (
            forward[k] @ moves * fits[k],
            moves @ (fits[-k - 1] * back[-k - 1]),
        )
    exact = (forward * back) @ (triples[:, 0] == 0) / (forward * back).sum(1)
    law = {"next": {"now": f"{ar[0]}*now + ({ar[1]})*last", "last": "now"}}
    model = Model(
        states=["now", "last"],
        modes={"low": law, "high": law | {"measurements": {"y": {"value": "1.2 + now"}}}},
        measurements={"y": {"value": "now - 0.4", "std": 0}},
        noise={"now": 0.8},
        switching={"matrix": CHANCES.tolist()},
        initial={name: {"mean": 0, "std": 1} for name in ("now", "last")},
    )
    ours = smooth(model, range(120), {"y": y}, options=SmootherOptions(8)).probability[:, 0]
    assert np.abs(ours[20:] - exact[19:]).max() < 1e-4


@pytest.mark.slow
def test_a_long_lag_is_more_accurate_than_a_short_one_and_its_band_holds():
    runs, model = [hop(seed=seed) for seed in range(2)], hop().model.without_guards()

    def scored(lag):
        results = [smooth(model, run.t, run.data, lag=lag) for run in runs]
        errors = np.abs([one.mean - run.state for one, run in zip(results, runs, strict=True)])
        return errors.mean((0, 1)), np.mean(errors < 1.96 * np.array([one.std for one in results]))

    short, _ = scored(50)
    for lag in 500, None:
        errors, inside = scored(lag)
        assert (errors < short).all() and 0.92 < inside < 0.97
