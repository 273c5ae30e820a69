import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm

from hybridest import InputError, Model, SmootherOptions, smooth
from hybridest.dynamics.system import compile_system
from hybridest_sim import builtin_names, load_model

HOPPER = load_model("hopper").to_toml()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "-soft/m_hip",
            "-soft/m_hipp",
            'modes.air_down.flow.hip_vel: unknown name "m_hipp". Did you mean "m_hip"',
        ),
        ("dwell", "dwel", 'switching: unknown key "dwel". Did you mean "dwell"'),
        ("std = 0.01 }", "sdt = 0.01 }", 'measurements.hip_pos: unknown key "sdt"'),
        ("[noise]", "[nois]", 'Did you mean "noise"'),
        ("std = 0.01 }", "std = -1 }", "measurements.hip_pos.std: should be greater"),
        ('to = "ground_down"', 'to = "ground_dwn"', r"transitions\[0\].to: unknown mode"),
        ("foot < 0 and", "foot < 0 or", "a transition for each alternative"),
        ("soft > m_foot*g", "soft", "not a comparison"),
        ("hip = { mean", "hpi = { mean", 'initial: unknown state "hpi"'),
        ("k_soft*(hip", "soft*(hip", "go in a circle"),
        ("g = 2.0", "hip = 2.0", "already in states"),
        ("g = 2.0", "t = 2.0", "reserved"),
        ("g = 2.0", "g = nan", "finite"),
        ("format = 1", "format = 2", "Upgrade"),
        ("format = 1", "", "no format version"),
        ("[parameters]", "[parameters", "not valid TOML.*line"),
    ],
)
def test_a_fault_is_named_with_its_place(old, new, message):
    Path("m.toml").write_text(HOPPER.replace(old, new, 1))
    with pytest.raises(InputError, match=f"^m.toml: .*{message}"):
        Model.load("m.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows_is_the_same_model(encoding):
    Path("m.toml").write_bytes(("# 20 °C\n" + HOPPER).replace("\n", "\r\n").encode(encoding))
    assert Model.load("m.toml").to_dict() == load_model("hopper").to_dict()


@pytest.mark.slow
@pytest.mark.parametrize("name", builtin_names())
def test_a_model_survives_saving_and_pickling(name):
    model = Model(**load_model(name).to_dict())
    model.save("m.toml")
    assert (
        Model.load("m.toml").to_dict()
        == pickle.loads(pickle.dumps(model)).to_dict()
        == model.to_dict()
    )


def test_changing_a_number_keeps_the_comments_and_the_machine_code():
    model = load_model("hopper")
    changed = model.with_parameters(k_soft=11)
    assert changed.to_toml() == HOPPER.replace("k_soft = 10.0", "k_soft = 11.0")
    assert (compile_system(changed).rate_at == compile_system(model).rate_at).all()


def test_too_many_states_are_refused():
    with pytest.raises(InputError, match="at most 64"):
        Model(
            states=[f"x{k}" for k in range(65)],
            modes={"m": {}},
            measurements={"y": {"value": "x0", "std": 1}},
        )


def test_a_matrix_of_the_wrong_shape_is_named():
    with pytest.raises(InputError, match="process_noise: its shape"):
        Model.from_matrices(np.eye(2), [[1, 0]], np.eye(3), 1)


@pytest.mark.parametrize("dt", [1e-4, 0.01, 3.0])
@pytest.mark.parametrize("bend", ["", " + 1e-300*x0^2"], ids=["linear", "general"])
def test_discretisation_equals_van_loan_at_any_interval(dt, bend):
    a, w = np.array([[0, 1], [-40, -0.5]]), np.diag([0, 0.09])
    initial = {"x0": {"mean": 1, "std": 0}, "x1": {"mean": 0, "std": 0}}
    keys = Model.from_matrices(a, [[1, 0]], w, 1, initial=initial).to_dict()
    keys["modes"]["mode0"]["flow"]["x1"] += bend
    blocks = expm(np.block([[-a, w], [np.zeros((2, 2)), a.T]]) * dt)
    ahead = smooth(Model(**keys), [0, dt], {"z0": [np.nan] * 2}, options=SmootherOptions())
    np.testing.assert_allclose(ahead.mean[1], blocks[2, 2:], rtol=1e-5)
    np.testing.assert_allclose(
        ahead.std[1] ** 2, np.diag(blocks[2:, 2:].T @ blocks[:2, 2:]), rtol=1e-5
    )
