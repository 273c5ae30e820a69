"""Starts that the first readings barely determine, and readings that mislead for a while."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from hybridest import Model, Smoother, smooth
from support import coasting

T = np.arange(600) / 10


def gauges(names):
    return coasting(0.1, measurements={name: {"value": "x", "std": 0.1} for name in names})


def readings(names):
    noise = 0.1 * np.random.default_rng(0).normal(size=(len(names), len(T)))
    return dict(zip(names, 500 + T + noise, strict=True))


def worst_deviations(result):
    return np.max(np.abs(result.mean[:, 0] - 500 - T) / result.std[:, 0])


def test_slow_harmonics_give_the_least_squares_level_in_every_row():
    angles = 2 * np.pi / 365 * np.arange(1, 4)
    step = block_diag(1, *([[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in angles))
    sensor = np.array([1.0, 1, 0, 1, 0, 1, 0])
    design = np.array([sensor @ np.linalg.matrix_power(step, k) for k in range(730)])
    y = design @ np.full(7, 5.0) + 0.1 * np.random.default_rng(0).normal(size=730)
    model = Model.from_matrices(step, [sensor], np.zeros((7, 7)), [[0.01]], discrete=True)
    result = smooth(model, np.arange(730), {"z0": y})
    assert result.mean[:, 0] == pytest.approx(np.linalg.lstsq(design, y)[0][0], abs=1e-5)
    variance = 0.01 * np.linalg.inv(design.T @ design)[0, 0]
    assert result.std[:, 0] == pytest.approx(variance**0.5, rel=1e-3)


@pytest.mark.parametrize("origin", [0, 1e6, 1.7e9])
def test_a_regression_on_an_input_is_the_same_from_any_origin(origin):
    u = np.arange(40.0)
    y = 3 + 0.1 * u + 0.1 * np.random.default_rng(0).normal(size=40)
    model = Model(
        states=["a", "b"],
        inputs=["u"],
        modes={"m": {"flow": {}}},
        measurements={"y": {"value": "a + b*u", "std": 0.1}},
    )
    result = smooth(model, u, {"u": u + origin, "y": y})
    assert result.mean[:, 1] == pytest.approx(np.polyfit(u, y, 1)[0], abs=1e-6)
    assert result.std[:, 1] == pytest.approx(0.1 / np.linalg.norm(u - u.mean()), rel=1e-3)


@pytest.mark.parametrize("names", ["a", "abc"])
@pytest.mark.parametrize("length", [3, 12, 40])
@pytest.mark.parametrize("stuck", [True, False])
def test_a_burst_of_junk_does_not_take_the_track(names, length, stuck):
    data, rng = readings(names), np.random.default_rng(1)
    for values in data.values():
        values[300 : 300 + length] = -9999 if stuck else 1e3 * rng.normal(size=length)
    assert worst_deviations(smooth(gauges(names), T, data)) < 5


@pytest.mark.parametrize("dead", "abc")
def test_two_sensors_outvote_one_that_is_dead_from_the_start(dead):
    result = smooth(gauges("abc"), T, readings("abc") | {dead: np.zeros(len(T))})
    assert worst_deviations(result) < 5
    assert not result.healthy


@pytest.mark.parametrize("seed", range(6))
def test_a_heading_that_only_motion_reveals_is_found(seed):
    model = Model(
        states=["x", "y", "heading"],
        modes={"m": {"flow": {"x": "2*cos(heading)", "y": "2*sin(heading)"}}},
        measurements={"east": {"value": "x", "std": 1}, "north": {"value": "y", "std": 1}},
        noise={"heading": 0.01, "x": 0.01, "y": 0.01},
    )
    rng = np.random.default_rng(seed)
    heading = rng.uniform(-3, 3)
    path = 2 * np.outer(T[:300], [np.cos(heading), np.sin(heading)])
    east, north = (path + rng.normal(size=path.shape)).T
    result = smooth(model, T[:300], {"east": east, "north": north})
    assert np.max(np.abs(result.mean[:, :2] - path) / result.std[:, :2]) < 5


@pytest.mark.parametrize("moved", [19, 20, 39])
def test_a_swap_at_the_edge_of_a_burst_loses_no_sample(moved):
    t, order = np.cumsum(np.where(np.arange(200) % 20, 1e-4, 1)), list(range(200))
    order.insert(moved + 1, order.pop(moved))
    smoother = Smoother(coasting(), lag=10)
    for k in order:
        smoother.update(t[k], [t[k]])
    assert smoother.counts["samples"] == 200
    assert smoother.counts["stray"] == smoother.counts["late"] == 0


def test_a_scalar_process_noise_is_added_to_every_entry_as_filterpy_does():
    theirs = pytest.importorskip("filterpy.kalman").KalmanFilter(2, 1)
    theirs.F, theirs.H, theirs.Q = np.array([[1, 0.1], [0, 1]]), np.array([[1.0, 0]]), 0.01
    ours = Smoother(Model.from_filterpy(theirs))
    for k in range(200):
        theirs.predict()
        theirs.update(k / 10)
        ours.update(k, [k / 10])
    assert ours.covariance == pytest.approx(theirs.P, rel=1e-4)
