"""A mode's version of a sensor inherits what it does not say."""

import numpy as np
import pytest

from hybridest import InputError, Model, smooth, tune
from hybridest_sim import simulate

OWNERS = pytest.mark.parametrize("part", [False, True], ids=["model", "part"])


def switching(part, sensor, **overrides):
    """A sensor `z` and modes `a` and `b`, of the model or of a part."""
    modes = {k: {"measurements": {"z": overrides[k]}} if k in overrides else {} for k in "ab"}
    own = {"measurements": {"z": sensor}, "modes": modes}
    return Model(
        states={"x": 1, "heading": "angle"},
        parameters={"width": 0.2},
        noise={"x": 0.05, "heading": 0.05},
        initial={"x": {"mean": 0, "std": 0.1}, "heading": {"mean": 3.1, "std": 0.1}},
        **{"parts": {"p": own | {"dwell": 1}}} if part else own | {"switching": {"dwell": 1}},
    )


@pytest.mark.slow
@OWNERS
@pytest.mark.parametrize(
    "sensor, override",
    [
        ({"value": "x", "std": 0.1}, {"value": "x + 1"}),
        ({"value": "x", "std": 0.1}, {"std": 0.7}),
        ({"value": "x", "std": "width"}, {"value": "x + 1"}),
        ({"value": "x", "std": "width"}, {"std": 0.7}),
        ({"value": ["x", "2*x"], "std": [0.1, 0.3]}, {"value": ["x + 1", "x"]}),
        ({"value": "x + 3.1", "std": 0.1, "angle": True}, {"value": "x - 2"}),
        ({"value": "heading", "std": 0.1}, {"value": "heading + 1"}),
    ],
)
def test_a_key_that_is_left_out_is_as_if_repeated(part, sensor, override):
    short, full = (switching(part, sensor, b=keys) for keys in (override, sensor | override))
    run, again = (simulate(model, 4, seed=1) for model in (full, short))
    np.testing.assert_equal(dict(again.data), dict(run.data))
    ours, theirs = (smooth(model, run.t, run.data) for model in (short, full))
    np.testing.assert_array_equal([ours.mean, ours.std], [theirs.mean, theirs.std])


@OWNERS
def test_a_saved_model_still_inherits(part):
    model = switching(part, {"value": "x", "std": 0.1}, a={"std": 0.3}, b={"value": "x + 1"})
    model.save("m.toml")
    keys = Model.load("m.toml").to_dict()
    assert keys == model.to_dict() == Model(**keys).to_dict()
    modes = (keys["parts"]["p"] if part else keys)["modes"]
    assert [modes[k]["measurements"]["z"] for k in "ab"] == [{"std": 0.3}, {"value": "x + 1"}]


@pytest.mark.slow
@OWNERS
@pytest.mark.parametrize(
    "a, b, levels",
    [
        ({"value": "x - 1"}, {"value": "x + 1"}, [""]),
        ({"value": "x - 1"}, {"value": "x + 1", "std": 0.3}, ["", "modes.b."]),
        ({"std": 0.3}, {"value": "x + 2", "std": 0.3}, ["modes.a.", "modes.b."]),
    ],
)
def test_tuning_fits_an_inherited_std_as_one_level(part, a, b, levels):
    true = [keys | {"std": 0.1} for keys in (a, b)]
    run = simulate(switching(part, {"value": "x", "std": 0.1}, a=true[0], b=true[1]), 10, seed=2)
    guess = switching(part, {"value": "x", "std": 0.3}, a=a, b=b)
    done = tune(guess, [(run.t, run.data)], keep=["noise"])
    found = {name: one.value for name, one in done.values.items() if name.endswith("z.std")}
    names = [f"{'parts.p.' * part}{place}measurements.z.std" for place in levels]
    assert found == pytest.approx(dict.fromkeys(names, 0.1), rel=0.15)


@OWNERS
@pytest.mark.parametrize(
    "override, cause",
    [
        ({}, 'give a "value", a "std", or both'),
        ({"value": ["x", "x", "x"]}, "the formula is"),
        ({"std": [1, 2, 3]}, "but the value is"),
        ({"value": "y"}, "unknown name"),
        ({"std": 1, "delay": 0.1}, "the same in every mode"),
    ],
)
def test_a_fault_is_reported_in_the_mode_that_has_it(part, override, cause):
    with pytest.raises(InputError, match=rf"modes\.b\.measurements\.z.*{cause}"):
        switching(part, {"value": ["x", "x"], "std": [1, 2]}, b=override)


def test_the_sensor_itself_still_needs_both():
    with pytest.raises(InputError, match='"std" is missing'):
        switching(False, {"value": "x"}, b={"std": 1})
