import numpy as np
import pytest

from hybridest import InputError, Model, Smoother, smooth
from hybridest_sim import load_model, simulate
from support import follow, hop, rms, samples

MODEL = load_model("hopper").without_guards()


def through(stream, lag=20, model=MODEL, **options):
    return follow(model, stream, lag, **options)


@pytest.fixture
def stream():
    return samples(hop(seconds=7))[:400]


def test_every_spelling_of_missing_is_the_same(stream):
    results = []
    for hip in {}, {"hip_pos": None}, {"hip_pos": np.nan}, {"hip_pos": np.inf}:
        stream[50] = stream[50][0], {"foot_pos": 1.0, "note": "ignored"} | hip
        results.append(through(stream)[1])
    assert results[0] == results[1] == results[2] == results[3]


def test_uncertainty_grows_while_samples_are_empty(stream):
    steps, _, _ = through([(t, values if t < 0.5 else {}) for t, values in stream[:70]])
    assert steps[-1].now.std["hip"] > 2 * steps[49].now.std["hip"]


def test_sensors_may_report_at_their_own_rates(stream):
    split = [(t, {"hip_pos": v["hip_pos"]}) for t, v in stream[::4]] + [
        (t, {"foot_pos": v["foot_pos"]}) for t, v in stream
    ]
    hips = {one.t: one.state["hip"] for one in through(sorted(split, key=lambda s: s[0]))[1]}
    assert rms(list(hips.values()) - hop(seconds=7).state[:400, 0]) < 0.01


def test_a_repeated_sample_adds_nothing_and_a_second_reading_does(stream):
    t, values = stream[60]
    steps, released, _ = through(
        [*stream[:61], (t, values), (t, {"hip_pos": values["hip_pos"] + 1e-3})]
    )
    assert len(released) == 63
    assert steps[61].now.std == pytest.approx(steps[60].now.std)
    assert steps[62].now.std["hip"] < 0.98 * steps[60].now.std["hip"]


@pytest.mark.parametrize(("max_gap", "gaps"), [(None, 0), (0.5, 1)])
def test_the_track_resumes_after_a_gap_that_hides_an_impact(stream, max_gap, gaps):
    _, released, counts = through(stream[:80] + stream[200:], max_gap=max_gap)
    assert counts["gaps"] == gaps
    error = [list(one.state.values()) for one in released[100:]] - hop(seconds=7).state[220:400]
    assert rms(error) < 0.03


@pytest.mark.parametrize("rate", [100, 2000])
@pytest.mark.parametrize("guards", [True, False])
def test_what_is_known_outlasts_a_pause_of_seconds_at_any_rate(rate, guards):
    model = load_model("hopper")
    for seed in range(4):
        run = simulate(model, 5.2, rate, seed=seed)
        kept = np.flatnonzero((run.t < 2 + seed / 5) | (run.t > 5))
        data = {name: values[kept] for name, values in run.data.items()}
        result = smooth(model if guards else model.without_guards(), run.t[kept], data, lag=0)
        after = run.t[kept] > 5
        assert result.counts["gaps"] == 0 and result.std[after].max() < 20
        errors = np.abs(result.mean - run.state[kept])[after]
        assert (errors <= 5 * result.std[after] + 1e-6).all()


@pytest.mark.parametrize("wild", [3.0, -1e6, 1e11, 1e25, 1e99, 1e300])
@pytest.mark.parametrize("at", [0, 70])
def test_a_wild_reading_does_not_take_the_track(stream, wild, at):
    stream[at] = stream[at][0], {"hip_pos": wild, "foot_pos": wild}
    positions = [one.state["hip"] for one in through(stream)[1]]
    assert np.abs(positions - hop(seconds=7).state[:400, 0])[65:].max() < 0.02


def test_a_jump_that_the_model_does_not_allow_is_followed_in_the_end():
    run = hop("two_slope_jumps", 3)
    result = smooth(load_model("two_slope").without_guards(), run.t, run.data, lag=20)
    assert np.mean(np.abs(result.mean - run.state) < 0.05) > 0.98


def test_overflow_restarts_the_estimate_and_is_counted():
    model = Model(
        states=["x"],
        modes={"m": {"flow": {"x": "sqrt(x)"}}},
        measurements={"y": {"value": "x", "std": 0.1}},
    )
    steps, _, counts = through(
        [(k / 10, {"y": -1.0 if k < 5 else 4.0}) for k in range(7)], model=model
    )
    assert counts["failures"] == 5
    assert steps[5].now.state["x"] == pytest.approx(4, abs=0.01)


@pytest.mark.parametrize(
    ("t", "values", "cause"),
    [
        (np.nan, {"hip_pos": 1, "foot_pos": 1}, "finite"),
        ("soon", {"hip_pos": 1, "foot_pos": 1}, "time must be a number"),
        (0.5, {"hip_pos": "1.0"}, "hip_pos must be a number"),
        (0.5, {"Hip": 1}, "none of the model's columns"),
    ],
)
def test_a_bad_sample_is_refused_and_changes_nothing(t, values, cause):
    smoother = Smoother(MODEL)
    before = smoother.checkpoint()
    with pytest.raises(InputError, match=cause):
        smoother.update(t, values)
    assert smoother.checkpoint() == before
