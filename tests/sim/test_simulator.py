import numpy as np
import pytest
from scipy.integrate import solve_ivp

from hybridest import InputError, Model
from hybridest_sim import Conditions, load_model, simulate
from support import edited

CLEAN = Conditions(sensor_noise=0, process_noise=0)


def spring(length):
    width = np.sqrt(4 - length**2)
    return -80 * (width - 1.2) * length / width, 40 * (width - 1.2) ** 2


def test_the_pantograph_equals_solve_ivp():
    def flow(t, x, grounded):
        force = spring(x[0] - x[1])[0]
        return [x[2], x[3], -force / 3 - 2, 0 if grounded else force / 0.3 - 2]

    def guard(t, x, grounded):
        return 0.6 - spring(x[0] - x[1])[0] if grounded else x[1] + 1e-13

    guard.terminal, guard.direction = True, -1
    run = simulate(load_model("pantograph"), 6, conditions=CLEAN)
    t, x, grounded, times = 0, [3.1, 1.5, 0, 0], False, []
    while t < run.t[-1]:
        part = solve_ivp(
            flow,
            (t, run.t[-1]),
            x,
            "DOP853",
            events=guard,
            args=(grounded,),
            rtol=1e-12,
            atol=1e-13,
        )
        t, x = part.t[-1], part.y[:, -1]
        if part.status:
            times.append(t)
            x = x if grounded else x * [1, 0, 1, 0]
            grounded = not grounded and spring(x[0])[0] < 0.6
    assert len(times) >= 4
    np.testing.assert_allclose(sorted({event.t for event in run.events}), times, atol=1e-7)
    np.testing.assert_allclose(run.state[-1], x, atol=1e-5)


def test_energy_is_lost_only_in_impacts():
    run = simulate(load_model("pantograph"), 15, conditions=CLEAN)
    hip, foot, hip_vel, foot_vel = run.state.T
    energy = 1.5 * hip_vel**2 + 0.15 * foot_vel**2 + 6 * hip + 0.6 * foot + spring(hip - foot)[1]
    lost = sum(0.15 * event.jump["foot_vel"] ** 2 * (run.t >= event.t) for event in run.events)
    assert lost[-1] > 1
    np.testing.assert_allclose(energy + lost, energy[0], rtol=1e-8)


@pytest.mark.parametrize("rate", [2, 100])
def test_a_ball_bounces_when_the_closed_form_says_and_comes_to_rest(rate):
    run = simulate(load_model("ball"), 9, rate, conditions=CLEAN)
    fall = np.sqrt(4 / 9.81)
    expected = fall + 2 * fall * np.r_[0, np.cumsum(0.8 ** np.arange(1, 15))]
    np.testing.assert_allclose([event.t for event in run.events[:15]], expected, atol=1e-8)
    assert len(run.events) < 100
    assert np.abs(run.state[run.t > 6.5]).max() < 0.1 / rate


def test_transitions_chain_within_an_instant():
    run = simulate(load_model("hopper"), 30, conditions=CLEAN)
    chained = [(a, b) for a, b in zip(run.events, run.events[1:], strict=False) if a.t == b.t]
    assert chained
    assert all(a.reset and a.to_mode == b.from_mode and "air" in b.to_mode for a, b in chained)


def test_a_guard_touched_between_two_steps_is_found():
    model = edited(load_model("ball"), parameters={"g": -2.0, "restitution": 1.0})
    run = simulate(model, 4, 0.5, conditions=CLEAN, initial={"z": 0.9999, "velocity": -2})
    assert [event.t for event in run.events] == pytest.approx([0.99])


def test_sticking_friction_holds_still_while_the_rest_moves_on():
    flows = {
        name: {"flow": {"v": f"0.5 {sign} 1", "clock": "1"}}
        for name, sign in (("on", "-"), ("back", "+"))
    }
    turns = [
        {"from": "on", "to": "back", "when": "v < 0"},
        {"from": "back", "to": "on", "when": "v > 0"},
    ]
    model = Model(
        states=["v", "clock"],
        modes=flows,
        measurements={"y": {"value": "v", "std": 1}},
        transitions=turns,
    )
    run = simulate(model, 3, initial={"v": 0.5})
    assert np.abs(run.state[run.t > 1, 0]).max() < 1e-3
    np.testing.assert_allclose(run.state[:, 1], run.t, atol=1e-9)


@pytest.mark.slow
def test_conditions_have_the_stated_rates_and_leave_the_motion_alone():
    model = load_model("hopper")
    damaged = simulate(model, 50, conditions=Conditions(dropouts=0.2, outliers=0.1))
    error = damaged.data["hip_pos"] - damaged.state[:, 0]
    assert np.isnan(error).mean() == pytest.approx(0.2, abs=0.02)
    assert np.mean(np.abs(error[~np.isnan(error)]) > 0.05) == pytest.approx(0.096, abs=0.02)
    assert (damaged.state == simulate(model, 50).state).all()
    t = simulate(model, 10, conditions=Conditions(jitter=0.1)).t
    assert np.std(t * 100 - np.arange(1000)) == pytest.approx(0.1, rel=0.1)


def test_noise_and_random_events_have_the_models_rates():
    model = load_model("two_slope_jumps").without_guards()
    run = simulate(model, 300, 20)
    assert sum(event.reset for event in run.events) == pytest.approx(300, rel=0.2)
    assert sum(not event.reset for event in run.events) == pytest.approx(300, rel=0.2)
    drift = simulate(model, 100, 20, conditions=Conditions(random_events=False))
    assert np.diff(drift.state[:, 0]).std() == pytest.approx(0.01 / 20**0.5, rel=0.05)


def test_an_input_is_held_until_the_next_sample():
    model = Model.from_matrices([[0]], [[1]], 0, 1, control=[[1]])
    assert simulate(model, 4, 1, inputs={"u0": "t + 1"}).state[:, 0] == pytest.approx([0, 1, 3, 6])


def test_a_state_that_blows_up_is_reported():
    model = Model(
        states=["x"],
        modes={"m": {"flow": {"x": "1 + x^2"}}},
        measurements={"y": {"value": "x", "std": 1}},
    )
    with pytest.raises(InputError, match=r"broke down before t = 1\.58"):
        simulate(model, 3)
