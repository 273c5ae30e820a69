"""`healthy` is a promise: true of a sound stream, and false with a reason of one that is not."""

import re

import numpy as np
import pytest

from hybridest import Model, Smoother, smooth
from hybridest_sim import Conditions, load_model, simulate
from support import coasting, hop, samples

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
