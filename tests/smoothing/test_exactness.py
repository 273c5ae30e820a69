"""Where an exact answer exists, the smoother gives it."""

import itertools
from copy import deepcopy

import numpy as np
import pytest
from filterpy.kalman import IMMEstimator

from hybridest import Model, Smoother, SmootherOptions, smooth
from hybridest_sim import load_model
from peers import kalman, run_imm, two_slope_imm
from support import hop, samples


def linear_problem(states, rows):
    rng = np.random.default_rng(states)
    f = 0.97 * np.linalg.qr(rng.normal(size=(states, states)))[0]
    h, q, r = rng.normal(size=(2, states)), rng.normal(size=(states, states)), [[1, 0.6], [0.6, 2]]
    x, y = np.zeros(states), []
    for _ in range(rows):
        x = f @ x + q @ rng.normal(size=states)
        y.append(rng.multivariate_normal(h @ x, r))
    peer = kalman(f, h, q @ q.T, r)
    model = Model.from_filterpy(IMMEstimator([peer, deepcopy(peer)], [0.5, 0.5], np.eye(2)))
    return model, peer, np.array(y), {"z0": np.array(y)[:, 0], "z1": np.array(y)[:, 1]}


def deviations(covariances):
    return np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))


@pytest.mark.slow
@pytest.mark.parametrize("states", [1, 4, 6])
def test_one_linear_mode_is_the_kalman_filter_and_the_rts_smoother(states):
    model, peer, y, data = linear_problem(states, 1200)  # several blocks of the whole-log pass
    means, covariances, *_ = peer.batch_filter(y[..., None])
    now, whole, lagged = (smooth(model, np.arange(1200), data, lag=lag) for lag in (0, None, 7))
    np.testing.assert_allclose(now.mean, means[..., 0], atol=1e-9)
    np.testing.assert_allclose(now.std, deviations(covariances), atol=1e-9)
    smoothed, spread, *_ = peer.rts_smoother(means, covariances)
    np.testing.assert_allclose(whole.mean, smoothed[..., 0], atol=1e-8)
    np.testing.assert_allclose(whole.std, deviations(spread), atol=1e-8)
    for k in 0, 50, 1195:
        smoothed, spread, *_ = peer.rts_smoother(means[: k + 8], covariances[: k + 8])
        np.testing.assert_allclose(lagged.mean[k], smoothed[k, :, 0], atol=1e-8)
        np.testing.assert_allclose(lagged.std[k], deviations(spread)[k], atol=1e-8)


def test_the_likelihood_and_partly_missing_samples_equal_filterpy():
    model, peer, y, data = linear_problem(4, 60)
    data["z0"][::3], total = np.nan, 0
    for k, reading in enumerate(y):
        rows = slice(int(k % 3 == 0), 2)
        step = kalman(peer.F, peer.H[rows], peer.Q, peer.R[rows, rows])
        step.x, step.P = peer.x, peer.P
        step.predict()
        step.update(reading[rows])
        peer.x, peer.P, total = step.x, step.P, total + step.log_likelihood
    result = smooth(model, np.arange(60), data)
    np.testing.assert_allclose(result.mean[-1], peer.x[:, 0])
    assert result.log_likelihood == pytest.approx(total)


def test_mode_probabilities_are_close_to_those_from_every_path():
    y = [0.0, -0.012, -0.018, -0.02, -0.004, 0.002, 0.018, 0.01]
    imm = two_slope_imm(1e-6)
    imm.M = np.array([[0.8, 0.2], [0.2, 0.8]])
    exact = np.zeros((len(y), 2))
    for path in itertools.product((0, 1), repeat=len(y)):
        one, weight = kalman([[1.0]], [[1.0]], [[1e-6]], [[1e-4]], np.ones((1, 1))), 1.0
        for k, mode in enumerate(path):
            one.predict((k > 0) * (0.02 * mode - 0.01))
            one.update(y[k])
            weight *= one.likelihood * (imm.M[path[k - 1], mode] if k else 1)
        exact[np.arange(len(y)), path] += weight
    data = {"z0": y, "u0": np.ones(len(y))}
    result = smooth(Model.from_filterpy(imm), np.arange(len(y)), data, options=SmootherOptions(16))
    np.testing.assert_allclose(result.probability, exact / exact.sum(1, keepdims=True), atol=0.003)


def test_a_model_taken_from_an_imm_follows_that_imm():
    run, imm = hop("two_slope", 3), two_slope_imm(1e-5)
    ours = smooth(
        Model.from_filterpy(imm), run.t, {"z0": run.data["position"], "u0": np.ones(300)}, lag=0
    )
    states, chances = run_imm(imm, run.data["position"])
    assert np.abs(ours.mean - states).max() < 0.01
    assert np.abs(ours.probability - chances).mean() < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("lag", [0, 5, 50])
def test_streaming_equals_the_log_and_survives_a_checkpoint(lag):
    run, model = hop(seconds=7), load_model("hopper").without_guards()
    smoother, released, events = Smoother(model, lag), [], []
    for k, (t, values) in enumerate(samples(run)):
        if k in (0, 3, 112, 400):
            saved, smoother = smoother.checkpoint(), Smoother(model, lag)
            smoother.restore(saved)
        step = smoother.update(t, values)
        assert step.now.t == t
        assert (step.smoothed is None) == (k < lag)
        released, events = released + [step.smoothed] * (k >= lag), events + step.events
    rest, whole = smoother.finish(), smooth(model, run.t, run.data, lag=lag)
    assert [list(one.state.values()) for one in released + rest.smoothed] == whole.mean.tolist()
    assert events + rest.events == whole.events
