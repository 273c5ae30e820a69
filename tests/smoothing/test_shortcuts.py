"""What makes a small switching model quick, against the long way."""

import gc
import pickle
import sys

import numpy as np
import pytest

from hybridest import Estimate, InputError, Model, Smoother, smooth
from hybridest.smoothing import release, window
from hybridest.smoothing.backward import leaps
from hybridest_sim import load_model
from support import coasting, follow, guards_only, hop, samples

HOPPERS = {
    "no guards": lambda: load_model("hopper").without_guards(),
    "guards": lambda: guards_only("hopper"),
    "both": lambda: load_model("hopper"),
}


def awkward_stream():
    stream = samples(hop())[:700]
    stream[200], stream[207] = stream[207], stream[200]
    stream[300] = stream[300][0], {"hip_pos": 50.0}
    return stream[:400] + [(t + 30, values) for t, values in stream[400:]]


def released(model, lag):
    return np.array(
        [
            [one.t, *one.probability.values(), *one.state.values(), *one.std.values()]
            for one in follow(model, awkward_stream(), lag)[1]
        ]
    )


@pytest.mark.parametrize("kind", HOPPERS)
@pytest.mark.parametrize("lag", [8, 50, 130])
def test_leaping_gives_what_stepping_does(kind, lag, monkeypatch):
    leaping = released(HOPPERS[kind](), lag)
    monkeypatch.setattr(leaps, "LEAST_LAG", 10**6)
    np.testing.assert_allclose(leaping, released(HOPPERS[kind](), lag), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("kind", HOPPERS)
@pytest.mark.parametrize("lag", [5, 50, 130])
def test_a_lags_probabilities_are_those_of_smoothing_the_log_so_far(kind, lag):
    model, run, stream = HOPPERS[kind](), hop(), samples(hop())[:400]
    stream[250], stream[254] = stream[254], stream[250]
    steps = follow(model, stream, lag)[0]
    for last in 131, 255, 256, 259, 399:
        so_far = {name: column[: last + 1] for name, column in run.data.items()}
        whole = smooth(model, run.t[: last + 1], so_far).probability[last - lag]
        assert list(steps[last].smoothed.probability.values()) == pytest.approx(whole, abs=1e-9)


@pytest.mark.parametrize("kind", HOPPERS)
def test_the_solver_for_small_models_gives_what_the_general_one_does(kind, monkeypatch):
    assert window.new_window(HOPPERS[kind](), 20, None).small
    small = released(HOPPERS[kind](), 20)
    monkeypatch.setattr(window, "promise_small", lambda root: False)
    np.testing.assert_allclose(small, released(HOPPERS[kind](), 20), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("kind", HOPPERS)
@pytest.mark.parametrize("wild", [2.5, 50.0, 1e90])
def test_plain_readings_are_weighed_and_gated_as_any_others(kind, wild):
    stream = awkward_stream()
    for k in 0, 100, 500:
        stream[k] = stream[k][0], stream[k][1] | {"foot_pos": wild}
    plain, general = (Smoother(HOPPERS[kind](), 5) for _ in range(2))
    assert plain._window.history.forward.measuring.plain
    general._window.history.forward.measuring.plain = 0
    for sample in stream:
        ours, right = plain.update(*sample).now, general.update(*sample).now
        for field in "probability", "state", "std":
            assert getattr(ours, field) == pytest.approx(getattr(right, field), rel=1e-5, abs=1e-7)
    for sensor, health in plain.health.items():
        assert 0 < health.rejected == pytest.approx(general.health[sensor].rejected)


@pytest.mark.parametrize("lag", [24, 50, 200])
def test_leaving_out_young_faint_stories_costs_no_accuracy(lag, monkeypatch):
    run = hop()
    ours = smooth(run.model.without_guards(), run.t, run.data, lag=lag)
    monkeypatch.setattr(release, "HINDSIGHT_KEPT", lag)
    all_kept = smooth(run.model.without_guards(), run.t, run.data, lag=lag)
    errors = [np.abs(one.mean - run.state).mean(0) for one in (ours, all_kept)]
    assert (errors[0] < 1.02 * errors[1]).all()
    assert 0 < np.quantile(np.abs(ours.std / all_kept.std - 1), 0.95) < 0.03


@pytest.mark.parametrize(
    "value", [-1.0, -1, True, np.float64(-1), np.float32(0.5), np.int64(3), np.int8(3), 10**30]
)
def test_any_kind_of_number_in_a_dict_is_that_number(value):
    expected = Smoother(coasting()).update(2.0, np.array([float(value)])).now
    assert Smoother(coasting()).update(2, {"z": value, "other": "text"}).now == expected


@pytest.mark.parametrize(
    "values", [{"z": "1.5"}, {"z": np.str_("1.5")}, {"z": 10**400}, {"y": 1.0}]
)
def test_a_dict_that_is_refused_changes_nothing(values):
    smoother = Smoother(coasting())
    with pytest.raises(InputError):
        smoother.update(0.0, values)
    assert smoother.counts["samples"] == 0


def test_a_column_that_a_dict_lacks_is_missing_and_not_the_last_one():
    two = coasting(measurements={name: {"value": "x", "std": 0.1} for name in "ab"})
    lacking, empty = Smoother(two), Smoother(two)
    for smoother in lacking, empty:
        smoother.update(0.0, {"a": 1.0, "b": 1.1})
    assert lacking.update(1.0, {"a": 2.0}).now == empty.update(1.0, [2.0, np.nan]).now


@pytest.mark.parametrize("t", [3, np.float64(3), np.float32(3), np.int64(3), 2**60, 2.0**60])
def test_any_kind_of_number_is_that_time(t):
    assert Smoother(coasting()).update(t, {"z": 1.0}).now.t == t


@pytest.mark.parametrize("t", [np.nan, np.inf, "3", None, 10**400])
def test_a_time_that_is_none_is_refused(t):
    with pytest.raises(InputError):
        Smoother(coasting()).update(t, {"z": 1.0})


def test_kernels_neither_keep_nor_lose_pythons_objects():
    smoother, values = Smoother(load_model("hopper"), 2), {"hip_pos": 2.0, "foot_pos": 1.0}
    watched = values, *values.values(), *smoother.model.modes, *smoother.model.states, Estimate

    def count_after(samples):
        for k in samples:
            step = smoother.update(k / 100, values)
            assert type(step.smoothed or step.now) is Estimate
        del step
        gc.collect()
        return [sys.getrefcount(one) for one in watched], sys.getallocatedblocks()

    before, after = count_after(range(500)), count_after(range(500, 5500))
    assert before[0] == after[0] and abs(after[1] - before[1]) < 500


def test_a_step_outlives_its_smoother_and_each_reading_of_it_is_new():
    step = Smoother(coasting()).update(0.0, {"z": 1.5})
    gc.collect()
    step.now.state.clear()
    assert step.now.state["x"] == pytest.approx(1.5)


def test_a_step_can_be_pickled_whatever_its_names():
    model = Model(
        states=["r0", "new"],
        modes={name: {"flow": {}} for name in ("modes", "index")},
        measurements={"z": {"value": "r0 + new", "std": 1}},
    )
    step = Smoother(model).update(0.0, {"z": 1.0})
    assert pickle.loads(pickle.dumps(step)).now == step.now
    assert (list(step.now.state), step.now.mode) == (["r0", "new"], "modes")


@pytest.mark.parametrize("kind", HOPPERS)
@pytest.mark.parametrize("lag", [0, 50, 130])
def test_a_restored_stream_goes_on_to_the_last_digit(kind, lag):
    """Replay equals live only so, since the two restore from different checkpoints."""
    unbroken, restored = (Smoother(HOPPERS[kind](), lag) for _ in range(2))
    for k, sample in enumerate(samples(hop())[:900]):
        if k in (290, 307, 500, 640):
            restored.restore(restored.checkpoint())
        ours, right = restored.update(*sample), unbroken.update(*sample)
        assert (ours.now, ours.smoothed, ours.events) == (right.now, right.smoothed, right.events)
