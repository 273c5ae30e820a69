import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hybridest import InputError, Model, minimax_fit, smooth

TURN, V = Rotation.from_rotvec([1.1, -2.0, 0.7]), np.array([0.3, -0.6, 0.8])
XS, YS = [-1.0, 0.0, 0.5, 2.0], [3.0, 1.0, 2.0, -1.0]
FORMULAS = {
    "2*v - [1, 0, v[0]]/v": lambda r, v: 2 * v - [1, 0, v[0]] / v,
    "dot(v, xyz)*cross(v, xyz)/norm(v)": lambda r, v: (
        v @ [1, 2, 3] * np.cross(v, [1, 2, 3]) / np.linalg.norm(v)
    ),
    "asin(v) + 2*acos(v) + atan(v)": lambda r, v: np.arcsin(v) + 2 * np.arccos(v) + np.arctan(v),
    "sign(v)*floor(4.5*v)*v": lambda r, v: np.sign(v) * np.floor(4.5 * v) * v,
    "clip(v, -0.5, 0.5) + hypot(v, v_z)": lambda r, v: v.clip(-0.5, 0.5) + np.hypot(v, v[2]),
    "where(v > 0 and not v >= 0.5 or v < -9, v**2, sqrt(abs(v)))": lambda r, v: np.where(
        (v > 0) & (v < 0.5), v**2, np.sqrt(abs(v))
    ),
    "where(xyz == 2, v, where(xyz != 3, 2*v, log(v)))": lambda r, v: np.r_[
        2 * v[0], v[1], np.log(v[2])
    ],
    "interp(3*v, xs, ys)": lambda r, v: np.interp(3 * v, XS, YS),
    "rotate(R, v) + 2*unrotate(R, xyz)": lambda r, v: r.apply(v) + 2 * r.inv().apply([1, 2, 3]),
    "rotvec(inverse(R)*rotation(v))": lambda r, v: (r.inv() * Rotation.from_rotvec(v)).as_rotvec(),
    "rotvec(rotation(0*v)*R*inverse(R)) + v": lambda r, v: v,
    "rotate(rotation([2, v[0], v[1], v[2]]), xyz)": lambda r, v: Rotation.from_quat([*v, 2]).apply(
        [1, 2, 3]
    ),
    "[roll(R), pitch(R), yaw(R)]": lambda r, v: r.as_euler("xyz"),
}


def model_with(**keys):
    prior = {"R": {"mean": np.roll(TURN.as_quat(), 1), "std": 0.01}, "v": {"mean": V, "std": 0.02}}
    return Model(
        **{
            "states": {"R": "rotation", "v": 3},
            "parameters": {"xyz": [1, 2, 3], "xs": XS, "ys": YS},
            "measurements": {"z": {"value": "v[0]", "std": 1}},
            "initial": prior,
        }
        | keys
    )


@pytest.mark.parametrize("text", FORMULAS)
def test_an_output_has_numpys_value_and_the_std_of_its_differences(text):
    exact = FORMULAS[text]
    result = smooth(model_with(outputs={"y": text}), [0], {"z": [np.nan]}, covariance=True)
    steps = np.eye(3) * 1e-6
    turned = [exact(Rotation.from_rotvec(h) * TURN, V) - exact(TURN, V) for h in steps]
    moved = [exact(TURN, V + h) - exact(TURN, V) for h in steps]
    root = np.r_[0.01 * np.array(turned), 0.02 * np.array(moved)] / 1e-6
    assert result.states[-3:] == ("y_x", "y_y", "y_z")
    np.testing.assert_allclose(result.mean[0, -3:], exact(TURN, V), atol=1e-12)
    np.testing.assert_allclose(result.std[0, -3:], np.linalg.norm(root, axis=0), atol=1e-6)
    np.testing.assert_allclose(result.covariance[0, -3:, -3:], root.T @ root, atol=1e-6)


def flow(**formulas):
    return {"modes": {"m": {"flow": formulas}}}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (flow(v="v + [1, 2]"), 'modes.m.flow.v: "\\+" cannot take a vector of 3 and a vector of 2'),
        (flow(v="xs"), 'the formula is a vector of 4, but "v" is a vector of 3'),
        (flow(v="1"), 'the formula is a number, but "v" is a vector of 3'),
        (flow(R="R"), "angular velocity"),
        (flow(v="v", v_x="1"), "given twice"),
        (flow(v="R*v"), "cannot take a rotation and a vector of 3"),
        (flow(v="rotate(v, R)"), "takes a rotation and a vector of 3, not a vector of 3 and a rot"),
        (flow(v_x="v[3]"), "has no element 3"),
        (flow(v="interp(v, ys, xs)"), "above the one before"),
        (flow(v="where(v, v, v)"), "not a comparison"),
        (flow(v="v*dt"), 'unknown name "dt"'),
        ({"modes": {"m": {"next": {"R": "v"}}}}, r"such as R\*rotation"),
        ({"noise": {"v": [1, 2]}}, 'noise.v: "v" is a vector of 3, so give one number or 3, not 2'),
        ({"initial": {"R": {"mean": 0, "std": 1}}}, "initial.R.mean: .* give w, x, y, z"),
        ({"initial": {"R": {"mean": [1, 1, 0, 0], "std": 1}}}, "length 1"),
        ({"measurements": {"z": {"value": "v", "std": [1, 2]}}}, "z.std: it is a vector of 2"),
        ({"measurements": {"z": {"value": "v", "std": "v"}}}, "not of states"),
        ({"states": {"R": "quaternion"}}, "states.R: should be 'rotation' or 'angle'"),
        ({"states": {"v": {"sise": 3}}}, 'states.v: unknown key "sise". Did you mean "size"'),
        ({"states": {"v": {"min": 1, "max": 0}}}, "min must be below max"),
        ({"inputs": {"u": {"noise": 1}}}, 'no flow uses "u"'),
        ({"outputs": {"v_x": "1"}}, "also the name of a column"),
        ({"parts": {"p": {"modes": {"a": {}, "b": {}}}}}, "parts.p: it could never switch"),
        (
            {
                "parts": {
                    "p": {"each": ["a", "b"], "parameters": {"k": {"a": 1}}, "modes": {"m": {}}}
                }
            },
            'parts.p.parameters.k: "b" is missing',
        ),
    ],
)
def test_what_does_not_fit_is_named(keys, message):
    with pytest.raises(InputError, match=message):
        model_with(**keys)


def test_a_users_name_wins_over_a_built_in_one():
    model = Model(
        states=["norm"],
        parameters={"dt": 3.0, "where": 2.0},
        modes={"m": {"next": {"norm": "norm + dt*where"}}},
        measurements={"z": {"value": "norm", "std": 1}},
    )
    assert smooth(model, [0, 0.1], {"z": [1, np.nan]}).mean[:, 0] == pytest.approx([1, 7])


def test_minimax_takes_the_functions_that_have_no_jump():
    x = np.linspace(-1, 1, 21)
    y = np.interp(0.7 * x, XS, YS) + np.arcsin(0.7 * x) + np.hypot(0.7, x).clip(0, 1)
    text = f"interp(a*x, {XS}, {YS}) + asin(a*x) + clip(norm([a, x]), 0, 1)"
    found = minimax_fit(text, {"x": x}, y + 0.01 * np.sign(np.sin(40 * x)), {"a": (0.1, 0.9)})
    assert found.certified and found.lower_bound <= 0.01
    assert found.best["a"] == pytest.approx(0.7, abs=0.01)


@pytest.mark.parametrize("text", ["where(x > 0, a, 0)", "sign(a*x)", "floor(a*x)"])
def test_minimax_refuses_the_rest_by_name(text):
    with pytest.raises(InputError, match=f"cannot take {text.partition('(')[0]}"):
        minimax_fit(text, {"x": [1.0, 2.0]}, [1.0, 2.0], {"a": (0, 1)})
