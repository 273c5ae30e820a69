"""What a Python program may pass in, ask for, and do to a running smoother."""

import copy
import datetime
import json
import pickle

import numpy as np
import pandas
import pytest
from filterpy.kalman import ExtendedKalmanFilter, IMMEstimator, InformationFilter

from hybridest import InputError, Model, Smoother, SmootherOptions, smooth, tune
from hybridest_sim import load_model, simulate
from peers import exact_smoother, kalman
from support import coasting, edited, guards_only, hop, samples

T = np.arange(60) / 8
Z = 3 * T + np.random.default_rng(0).normal(0, 0.1, 60)
COAST = [[0, 1.0], [0, 0]], [[1.0, 0]], np.diag([0, 1.0]), [[0.1**2]]
START = datetime.datetime(2024, 5, 1, 12, tzinfo=datetime.UTC)
DELTAS = [datetime.timedelta(seconds=t) for t in T]
TIMES = {
    "datetime64": np.datetime64("2024-05-01T12", "ns") + (T * 1e9).astype("m8[ns]"),
    "timedelta64": (T * 1e3).astype("m8[ms]"),
    "datetime": [START + delta for delta in DELTAS],
    "naive datetime": [START.replace(tzinfo=None) + delta for delta in DELTAS],
    "timedelta": DELTAS,
    "pandas, zoned": pandas.DatetimeIndex([START + delta for delta in DELTAS]).tz_convert(
        "Asia/Tokyo"
    ),
    "pandas series": pandas.Series(pandas.to_timedelta(DELTAS)),
}


def fed(model=None, lag=0, rows=60):
    smoother = Smoother(model or coasting(), lag)
    return smoother, [smoother.update(t, {"z": z}) for t, z in zip(T[:rows], Z, strict=False)]


@pytest.mark.parametrize("kind", TIMES)
def test_dates_and_durations_are_seconds(kind):
    times, plain = TIMES[kind], smooth(coasting(), T, {"z": Z}, lag=0)
    result, smoother = smooth(coasting(), times, {"z": Z}, lag=0), Smoother(coasting())
    origin = 0 if "delta" in kind or "series" in kind else START.timestamp()
    assert (
        result.mean.tolist() == plain.mean.tolist() and result.t.tolist() == (T + origin).tolist()
    )
    now = [smoother.update(t, {"z": z}).now for t, z in zip(times, Z, strict=True)][-1]
    assert (now.t, *now.state.values()) == (T[-1] + origin, *plain.mean[-1])
    assert smoother.predict(origin + 10).state == fed()[0].predict(10).state


def test_dates_keep_their_nanoseconds():
    ticks = np.arange(60) * 100
    dated = smooth(
        coasting(), np.datetime64("2024-05-01", "ns") + ticks.astype("m8[ns]"), {"z": Z / 100}
    )
    np.testing.assert_allclose(dated.mean, smooth(coasting(), ticks / 1e9, {"z": Z / 100}).mean)


@pytest.mark.filterwarnings("ignore:.*masked element")
def test_masked_and_absent_values_are_missing():
    hidden = (T > 2) & (T < 3)
    expected = smooth(coasting(), T, {"z": np.where(hidden, np.nan, Z)}, lag=0).mean
    masked = np.ma.masked_array(np.where(hidden, -999, Z), hidden)
    for column in masked, pandas.Series(Z, dtype="Float64").mask(hidden), masked.tolist():
        assert smooth(coasting(), T, {"z": column}, lag=0).mean.tolist() == expected.tolist()
        smoother = Smoother(coasting())
        now = [smoother.update(t, {"z": z}).now for t, z in zip(T, column, strict=True)][-1]
        assert list(now.state.values()) == expected[-1].tolist()
    assert Smoother(coasting()).update(0, masked[17:18]).now.std["x"] == 1e30


def test_a_sample_may_be_an_array_or_a_row():
    model = coasting(inputs=["u"], measurements={"z": {"value": "x + u", "std": 0.1}})
    frame = pandas.DataFrame({"note": ["text"], "u": [2], "z": [5.0]})
    forms = [
        np.array([5.0, 2]),
        [5, 2],
        (5, 2),
        np.array([[5], [2]]),
        np.float32([5, 2]),
        frame.iloc[0],
    ]
    forms += [next(frame.itertuples()), frame.to_records()[0], pandas.Series([5, 2])]
    forms += [{"z": np.array([5.0]), "u": np.int8(2)}]
    assert [Smoother(model).update(0, form).now.state["x"] for form in forms] == pytest.approx(
        [3] * len(forms)
    )


def test_a_trajectory_converts_to_a_data_frame():
    frame = pandas.DataFrame({"z": Z}, TIMES["datetime64"])
    result = smooth(coasting(), frame.index, frame)
    table = result.to_pandas()
    assert (table.index == frame.index).all() and list(table) == list(result.columns())[1:]
    assert table["v_std"].tolist() == result.std[:, 1].tolist()


BAD = [
    None,
    "1",
    b"1",
    1j,
    [],
    [1, 2, 3],
    [[1], [2, 3]],
    {"z": [1, 2]},
    {"z": "a"},
    {1: 2},
    {3},
    object(),
    10**400,
    np.datetime64("NaT", "s"),
    np.timedelta64(1, "M"),
    np.ma.masked,
    -np.inf,
    np.zeros((2, 2)),
]
CALLS = {
    "time": lambda s, bad: s.update(bad, {"z": 1.0}),
    "values": lambda s, bad: s.update(8, bad),
    "value": lambda s, bad: s.update(8, {"z": bad}),
    "predict": lambda s, bad: s.predict(bad),
    "state": lambda s, bad: s.reset(state=bad),
    "a state": lambda s, bad: s.reset(state={"v": 1, "x": bad}),
    "std": lambda s, bad: s.reset(state={"v": 1}, std={"x": bad}),
    "mode": lambda s, bad: s.reset(state={"v": 1}, mode=bad),
    "parameter": lambda s, bad: s.set_parameters(k=bad),
    "restore": lambda s, bad: s.restore(bad),
    "a checkpoint's part": lambda s, bad: s.restore(s.checkpoint() | {"samples": bad}),
    "lag": lambda s, bad: Smoother(s.model, bad),
    "model": lambda s, bad: Smoother(bad),
    "options": lambda s, bad: Smoother(s.model, 0, bad),
    "each option": lambda s, bad: [SmootherOptions(**{k: bad}) for k in vars(SmootherOptions())],
    "times": lambda s, bad: smooth(s.model, bad, {"z": Z}),
    "data": lambda s, bad: smooth(s.model, T, bad),
    "column": lambda s, bad: smooth(s.model, T, {"z": bad}),
    "method": lambda s, bad: smooth(s.model, T, {"z": Z}, method=bad),
    "logs": lambda s, bad: tune(s.model, bad),
    "matrices": lambda s, bad: Model.from_matrices(bad, [[1]], [[1]], [[1]]),
    "filterpy": lambda s, bad: Model.from_filterpy(bad),
    "with_parameters": lambda s, bad: s.model.with_parameters(k=bad),
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.filterwarnings("ignore:.*masked element")
def test_bad_input_raises_nothing_but_input_error_and_changes_nothing(call):
    refused = 0
    for bad in BAD:
        smoother = fed(coasting(parameters={"k": 1}), rows=5)[0]
        before = json.dumps(smoother.checkpoint())
        try:
            CALLS[call](smoother, bad)
        except InputError:
            refused += 1
            assert json.dumps(smoother.checkpoint()) == before
    assert refused >= len(BAD) - 5


def eventful():
    """Vague at first and nonlinear, with a late sample, a pause, a stray and a new clock."""
    run = hop("pantograph", 7)
    stream = samples(run)
    stream = [
        *stream[:30],
        *stream[31:90],
        stream[30],
        *stream[90:330],
        *stream[380:420],
        (1e9, {}),
        *stream[420:440],
        *stream[:30],
    ]
    return edited(load_model("pantograph").without_guards(), initial=None), stream


@pytest.mark.parametrize("lag", [0, 7])
@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda s: pickle.loads(pickle.dumps(s))]
)
def test_a_copy_carries_on_alike_from_any_point(lag, clone):
    model, stream = eventful()
    original, twin = Smoother(model, lag), Smoother(model, lag)
    for k, sample in enumerate(stream):
        for smoother in (original, twin) if k in (50, 310) else ():
            smoother.reset(state={"hip_vel": 0.1}, std={"hip_vel": 1})
            smoother.set_parameters(stiffness=80 + k / 100)
        if k in (0, 1, 2, 5, 50, 51, 80, 300, 331, 371, 393, 400):
            twin = clone(twin)
        assert repr(twin.update(*sample)) == repr(original.update(*sample)), k
    assert (twin.finish(), twin.counts, twin.health) == (
        original.finish(),
        original.counts,
        original.health,
    )


def test_a_forecast_and_the_covariance_are_the_kalman_filter_s():
    (smoother, steps), twin = fed(), fed()[0]
    means, covariances, *_ = exact_smoother(*COAST, np.r_[T, 1000], np.r_[Z, np.nan][:, None])
    ahead = smoother.predict(1000)
    np.testing.assert_allclose(
        [list(ahead.state.values()), list(ahead.std.values())],
        [means[-1], np.diag(covariances[-1]) ** 0.5],
    )
    np.testing.assert_allclose(smoother.covariance, covariances[-2])
    assert smoother.predict(T[-1]) == steps[-1].now
    assert smoother.update(8, {"z": 24}).now == twin.update(8, {"z": 24}).now


def test_a_forecast_bounces():
    run, smoother = hop("ball", 4), Smoother(guards_only("ball"))
    for sample in samples(run)[:40]:
        smoother.update(*sample)
    ahead = smoother.predict(run.t[150])
    assert (
        np.abs(np.array([*ahead.state.values()]) - run.state[150])
        < 3 * np.array([*ahead.std.values()])
    ).all()
    assert ahead.std["z"] < 0.1


def test_a_reset_sets_what_is_named_and_keeps_the_rest():
    smoother, steps = fed(lag=3)
    before, now = smoother.covariance, steps[-1].now
    smoother.reset(state={"x": 50})
    assert (
        smoother.predict(T[-1]).state == now.state | {"x": 50}
        and (smoother.covariance == before).all()
    )
    smoother.reset(std={"v": 2})
    prior = [50, now.state["v"]], np.diag([before[0, 0], 4])
    np.testing.assert_allclose(smoother.covariance, prior[1])
    t, z = np.r_[T[-1], 7.5, 7.625, 7.75], np.array([np.nan, 50.4, 50.7, 51.1])
    steps = [smoother.update(t[k], [z[k]]) for k in (2, 1, 3)]
    np.testing.assert_allclose(
        list(steps[-1].now.state.values()), exact_smoother(*COAST, t, z[:, None], prior)[0][-1]
    )
    assert steps[-1].smoothed == now


def test_a_reset_may_come_first_forget_a_state_or_set_the_mode():
    smoother = Smoother(load_model("hopper").without_guards())
    smoother.reset(state={"hip": 4}, std={"hip": 0, "hip_vel": np.inf}, mode="ground_up")
    now = smoother.update(0, {}).now
    assert (now.mode, now.state["hip"], now.std["hip"], now.std["hip_vel"]) == (
        "ground_up",
        4,
        0,
        1e30,
    )
    smoother.reset(mode="air_up")
    assert smoother.update(0.01, {}).now.probability["air_up"] > 0.98


def test_parameters_change_from_the_latest_sample_on():
    model = Model(
        states=["x"],
        parameters={"decay": 1.0},
        modes={"m": {"flow": {"x": "-decay*x"}}},
        measurements={"y": {"value": "x", "std": 1}},
        initial={"x": {"mean": 1, "std": 0}},
    )
    smoother = Smoother(model)
    for t in 0, 1, 2:
        smoother.update(t, {})
    smoother.set_parameters(decay=3)
    assert smoother.predict(3).state["x"] == pytest.approx(np.exp(-5))
    now = [smoother.update(t, {}).now for t in (3, 0.5, 2.5, 4)][-1]
    assert now.state["x"] == pytest.approx(np.exp(-8)) and smoother.parameters == {"decay": 3}


def controlled():
    return kalman(
        [[1, 0.1], [0, 1]], [[1, 0]], np.diag([1e-5, 1e-3]), [[1e-4]], np.array([[0.005], [0.1]])
    )


@pytest.mark.parametrize("mixed", [False, True])
def test_from_filterpy_applies_the_control_when_filterpy_does(mixed):
    peer = (
        IMMEstimator([controlled(), controlled()], [0.5, 0.5], np.full((2, 2), 0.5))
        if mixed
        else controlled()
    )
    model = Model.parse(Model.from_filterpy(peer).to_toml())
    u = np.random.default_rng(0).normal(0, 3, 100)
    run = simulate(model, 100, 1, inputs={"u0": u})
    result = smooth(model, run.t, run.data, lag=0)
    for k, z in enumerate(run.data["z0"]):
        peer.predict(np.array([[u[k]]]))
        peer.update(z)
        np.testing.assert_allclose(result.mean[k], peer.x[:, 0], atol=1e-8)
    assert result.healthy and run.data["u0"].tolist() == u.tolist()
    assert np.abs(smooth(model, run.t, run.data, method="varpro").mean - run.state).std() < 0.03


def test_a_saved_model_keeps_its_inputs_timing():
    model = edited(Model.from_filterpy(controlled()), inputs_act=None)
    result = smooth(model, [0, 1], {"z0": [np.nan] * 2, "u0": [10, 0]}, lag=0)
    assert result.mean[:, 1].tolist() == [0, 1]


@pytest.mark.parametrize(
    ("peer", "changes", "name"),
    [
        (controlled(), {"alpha": 1.02}, "alpha"),
        (controlled(), {"M": np.ones((2, 1))}, "M, the correlation"),
        (ExtendedKalmanFilter(2, 1), {}, "ExtendedKalmanFilter"),
        (InformationFilter(2, 1), {}, "InformationFilter"),
    ],
)
def test_what_cannot_be_carried_over_is_refused_by_name(peer, changes, name):
    for key, value in changes.items():
        setattr(peer, key, value)
    with pytest.raises(InputError, match=f"cannot carry over {name}"):
        Model.from_filterpy(peer)
