"""`healthy` is a promise: true of a sound stream, and false with a reason of one that is not."""

import re

import numpy as np
import pytest

from hybridest import Model, Smoother, smooth
from hybridest_sim import Conditions, load_model, simulate
from support import coasting, edited, hop, samples

MODEL = load_model("hopper").without_guards()


def problems(stream, model=MODEL, lag=0):
    smoother = Smoother(model, lag)
    for t, values in stream:
        smoother.update(t, values)
    assert smoother.healthy == (not smoother.problems)
    return " ".join(smoother.problems)


@pytest.mark.parametrize("seed", range(10))
def test_a_sound_stream_is_healthy_throughout(seed):
    run = simulate(
        load_model("hopper"),
        6,
        conditions=Conditions(dropouts=0.2, outliers=0.01, jitter=0.2),
        seed=seed,
    )
    smoother = Smoother(MODEL)
    for k, (t, values) in enumerate(samples(run)):
        smoother.update(t, values)
        assert k < 20 or smoother.healthy, (k, smoother.problems)
    assert smooth(MODEL, run.t, run.data).healthy


def test_a_slow_sensor_is_not_a_quiet_one():
    smoother = Smoother(MODEL)
    for k, (t, values) in enumerate(samples(hop(seconds=7))):
        smoother.update(t, values if k % 100 == 0 else {"foot_pos": values["foot_pos"]})
        assert "quiet" not in " ".join(smoother.problems)


SPOILED = {
    "hip_pos has gone quiet": lambda k, t, v: (t, v if k < 300 else v | {"hip_pos": np.nan}),
    "hip_pos has never reported": lambda k, t, v: (t, v | {"hip_pos": np.nan}),
    "foot_pos (does not fit|has errors)": lambda k, t, v: (
        t,
        v | {"foot_pos": v["foot_pos"] * 1000},
    ),
    "the clock is set back": lambda k, t, v: (t % 0.6, v),
    "check that the stamps are in seconds": lambda k, t, v: (t * 1000, v),
}


@pytest.mark.parametrize("reason", SPOILED)
def test_a_fault_is_named_live_and_in_a_log(reason):
    stream = [SPOILED[reason](k, *one) for k, one in enumerate(samples(hop(seconds=7)))]
    assert re.search(reason, problems(stream))
    data = {name: [values[name] for _, values in stream] for name in MODEL.measurements}
    result = smooth(MODEL, [t for t, _ in stream], data)
    assert not result.healthy and re.search(reason, " ".join(result.problems))


def test_stamps_in_milliseconds_make_the_errors_too_small():
    stream = [(t * 1000, values) for t, values in samples(simulate(coasting(), 3))]
    assert "check that the stamps are in seconds" in problems(stream, coasting())


@pytest.mark.slow
def test_samples_dropped_as_late_are_a_problem_until_that_stops():
    stream = samples(hop(seconds=20))
    both = [one for t, v in stream[:500] for one in ((t, v), (t - 9, {"hip_pos": 1.0}))]
    assert "dropped as late" in problems(both)
    assert problems(both + stream[500:]) == ""


def test_restarting_on_every_row_is_a_problem():
    model = Model(
        states=["x"],
        modes={"m": {"flow": {"x": "sqrt(x)"}}},
        measurements={"y": {"value": "x", "std": 0.1}},
    )
    assert "keeps starting afresh" in problems([(k / 10, {"y": -1.0}) for k in range(20)], model)


def test_an_input_that_never_came_is_a_problem():
    stream = samples(simulate(coasting(), 1))
    assert problems(stream, coasting(inputs=["push"])).startswith("the input push has never")


def drifting(**keys):
    keys = {"measurements": {"y": {"value": "x", "std": 0.1}}} | keys
    return Model(states=["x"], noise={"x": 0.01}, **keys)


T, NOISE = np.arange(20_000) / 100, np.random.default_rng(0).normal(0, 0.1, 20_000)


@pytest.mark.parametrize("lag", [0, 30, None])
@pytest.mark.parametrize("factor", [2.5, 20])
def test_a_bad_second_is_marked_however_many_good_ones_there_are(lag, factor):
    result = smooth(
        drifting(), T, {"y": NOISE * np.where(abs(T - 100.5) < 0.5, factor, 1)}, lag=lag
    )
    (span,) = result.unhealthy_spans
    assert (span.start, span.end) == pytest.approx((100, 101), abs=0.15)
    assert (np.flatnonzero(~result.to_pandas()["healthy"]) == span.rows).all()
    (problem,) = result.problems
    assert problem.endswith(span.reason) and "disturbed" in problem and "unit" not in problem


def test_a_blip_marks_its_rows_but_not_the_log():
    result = smooth(drifting(), T, {"y": NOISE + 9 * (abs(T - 100.005) < 0.04)})
    assert result.healthy and 8 <= np.count_nonzero(~result.healthy_rows) < 12


def test_a_stream_says_at_once_that_a_sensor_is_disturbed_and_later_that_it_is_not():
    smoother, said = Smoother(drifting()), []
    for k in range(1500):
        smoother.update(T[k], [NOISE[k] * (1 + 50 * (500 <= k < 510))])
        said.append(" ".join(smoother.problems))
    assert "disturbed" in said[508] and not any(said[:500] + said[700:])


@pytest.mark.parametrize("interval", [0.01, 60])
def test_a_cautious_std_is_no_problem(interval):
    model = edited(drifting(measurements={"y": {"value": "x", "std": 2}}), noise={"x": 1e-4})
    result = smooth(model, interval * np.arange(2000), {"y": NOISE[:2000]})
    assert result.health["y"].error_ratio < 0.1 and result.healthy and result.healthy_rows.all()


def test_silence_and_a_failing_check_mark_their_own_rows():
    model = drifting(checks={"late": {"fails": "t > 150 and t < 151", "message": "too late"}})
    result = smooth(model, T, {"y": np.where(abs(T - 51) < 1, np.nan, NOISE)})
    found = [(round(one.start), round(one.end), one.reason) for one in result.unhealthy_spans]
    assert found == [(50, 52, "y has gone quiet"), (150, 151, "too late")]


def test_a_state_may_be_called_healthy():
    model = Model(states=["healthy"], measurements={"y": {"value": "healthy", "std": 0.1}})
    table = smooth(model, T[:50], {"y": NOISE[:50] + 7}).columns()
    assert table["healthy"] == pytest.approx(7, abs=0.1) and table["healthy_"].all()
