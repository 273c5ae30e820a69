"""`Trajectory.innovations`, against filterpy's Kalman filter."""

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter

from hybridest import Model, SmootherOptions, smooth
from support import edited

STDS = {"a": 0.3, "b": 0.5}
MODEL = Model(
    states=["x"],
    modes={"m": {"flow": {"x": "0"}}},
    noise={"x": 1.0},
    initial={"x": {"mean": 0.0, "std": 2.0}},
    measurements={name: {"value": "x", "std": std} for name, std in STDS.items()},
)
TRUSTING = SmootherOptions(gate=np.inf)


def wander(count=1500):
    random = np.random.default_rng(0)
    x = np.cumsum(random.normal(0, 0.1, count))
    data = {name: x + random.normal(0, std, count) for name, std in STDS.items()}
    data["b"][random.random(count) < 0.5] = np.nan
    return np.arange(count) / 100, data


def kalman_innovations(t, data):
    kalman, found = KalmanFilter(1, 1), np.full((len(t), 2), np.nan)
    kalman.P, kalman.H = np.array([[4.0]]), np.eye(1)
    for row, step in enumerate(np.diff(t, prepend=t[0])):
        kalman.predict(Q=np.array([[step]]))
        for k, (name, std) in enumerate(STDS.items()):
            if not np.isnan(data[name][row]):
                kalman.update(data[name][row], R=std**2)
                found[row, k] = kalman.y.item() / kalman.S.item() ** 0.5
    return found


def innovations(t, data, rows=slice(None), **how):
    result = smooth(MODEL, t[rows], {k: v[rows] for k, v in data.items()}, options=TRUSTING, **how)
    assert list(result.innovations) == list(STDS)
    return result, np.column_stack(list(result.innovations.values()))


@pytest.mark.parametrize("how", [{}, {"lag": 0}, {"lag": 30}, {"method": "varpro"}], ids=str)
def test_they_are_a_kalman_filters(how):
    t, data = wander()
    np.testing.assert_allclose(innovations(t, data, **how)[1], kalman_innovations(t, data), 0, 1e-8)


@pytest.mark.parametrize("lag, late, rowless", [(None, 0, 0), (10, 1, 2)])
def test_they_stay_with_their_rows_among_late_and_stray_samples(lag, late, rowless):
    t, data = wander()
    arrival = np.arange(len(t), dtype=float)
    arrival[[100, 300, 700, 900]] += 3.5, 50.5, 250.5, 400.5
    t[500] = 1e6
    result, found = innovations(t, data, np.argsort(arrival), lag=lag)
    assert (result.counts["stray"], result.counts["late"]) == (1, late)
    used = np.delete(np.arange(len(t)), [500, 900][: 1 + late])
    assert len(result.t) == len(used) - rowless
    expected = kalman_innovations(t[used], {k: v[used] for k, v in data.items()})
    np.testing.assert_allclose(found, expected[np.isin(t[used], result.t)], 0, 1e-8)


def test_nothing_predicts_the_first_reading_of_an_unknown_state():
    found = smooth(edited(MODEL, initial=None), *wander(50)).innovations["a"]
    assert np.isnan(found[0]) and np.isfinite(found[1:]).all()
