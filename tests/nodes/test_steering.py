"""What a controller gets from a smoother node, and what it can tell it."""

import msgpack
import numpy as np
import pytest

from hybridest import InputError, Smoother
from hybridest_nodes import Launch
from hybridest_sim import load_model, simulate
from support import hop, hosted, samples

STREAM = samples(hop())[:120]
RESET = {"state": {"hip_vel": 7.0}, "std": {"hip_vel": 0.001}}


def leg(**keys):
    return hosted("smoother", model="hopper", lag=10, commands="orders", **keys)


def send(host, stream, output="now"):
    published = [one for t, v in stream for one in host.handle("in", {"timestamp": t, **v})]
    return [message for topic, message in published if topic == f"n/{output}"]


def order(host, **command):
    assert list(host.handle("orders", command)) == []


def library(orders):
    """The states from a Smoother that is given each order just before the sample of its number."""
    smoother, states = Smoother(load_model("hopper"), 10), []
    for k, (t, values) in enumerate(STREAM):
        if k in orders:
            orders[k](smoother)
        states.append(smoother.update(t, values).now.state)
    return states


@pytest.mark.parametrize(
    ("stamp", "before", "late"), [(None, 50, 0), (49, 50, 0), (20, 50, 1), (50, 50, 0), (80, 80, 0)]
)
def test_a_command_takes_its_place_among_the_samples(stamp, before, late):
    with leg() as host:
        answers = send(host, STREAM[:50])
        when = {} if stamp is None else {"timestamp": STREAM[stamp][0]}
        order(host, reset=RESET, parameters={"m_hip": 4.0}, **when)
        answers += send(host, STREAM[50:])
        assert host.status()["commands"] == {"applied": 1, "late": late, "waiting": 0, "expired": 0}
    expected = library({before: lambda s: (s.set_parameters(m_hip=4.0), s.reset(**RESET))})
    assert [m["state"] for m in answers] == expected
    assert [m["commands"] for m in answers] == [0] * before + [1] * (120 - before)


def test_a_waiting_command_is_told_of_and_outlasts_a_stray_and_a_checkpoint():
    with leg() as one, leg() as two:
        answers = send(one, STREAM[:50])
        order(one, timestamp=STREAM[80][0], reset=RESET)
        send(one, [(1e9, STREAM[50][1])])
        assert "0.31 s ahead of the samples" in one.status()["warnings"][0]
        two.restore(msgpack.unpackb(msgpack.packb(one.checkpoint())))
        answers += send(two, STREAM[50:])
    assert [m["state"] for m in answers] == library({80: lambda s: s.reset(**RESET)})


@pytest.mark.parametrize("ended", [True, False])
def test_a_waiting_command_expires_with_its_stream_or_its_clock(ended):
    with leg() as host:
        send(host, STREAM[:50])
        order(host, timestamp=STREAM[80][0], reset=RESET)
        list(host.finish() if ended else ())
        assert send(host, STREAM)[-1]["commands"] == 0
        assert host.status()["commands"]["expired"] == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ({"parameters": {"m_hip": 4.0}, "reset": {"state": {"hip_vle": 1}}}, 'mean "hip_vel"'),
        ({"parameters": {"m_hip": 4.0}, "reset": {"mode": "air"}}, "unknown mode"),
        ({"parameters": {"m_hip": 4.0}, "rest": RESET}, 'mean "reset"'),
        ({"reset": RESET, "parameters": {"g": float("nan")}}, "finite"),
        ({"reset": {"states": {"hip": 1}}}, 'mean "state"'),
        ({"reset": {"std": {"hip": -1}}}, "std"),
        ({"reset": True}, "table"),
        ({"timestamp": 0.3}, "a command has"),
        ({"timestamp": "now", "reset": RESET}, "timestamp must be"),
    ],
)
def test_a_bad_command_is_counted_and_changes_nothing(command, cause):
    with leg() as host:
        answers = send(host, STREAM[:50])
        order(host, **command)
        answers += send(host, STREAM[50:])
        assert host.rejected.total() == 1
        assert cause in host.last_rejection
    assert [m["state"] for m in answers] == library({})


def test_commands_need_a_topic_of_their_own_and_may_come_from_further_on():
    keys = {"kind": "smoother", "model": "hopper", "input": "in"}
    with pytest.raises(InputError, match="is an input too"):
        Launch({"nodes": {"leg": keys | {"commands": "in"}}})
    nodes = {"next": keys | {"input": "leg/now"}, "leg": keys | {"commands": "next/event"}}
    assert list(Launch({"nodes": nodes}).nodes) == ["leg", "next"]


@pytest.mark.slow
def test_a_forecast_covers_latency_and_its_band_holds_the_truth():
    run = simulate(load_model("hopper"), 6, rate=1000)
    stream = samples(run)
    with leg(ahead=0.05) as one, leg() as two:
        forecasts, present = send(one, stream, "ahead"), send(two, stream)
    assert [m["timestamp"] for m in forecasts] == pytest.approx(run.t + 0.05)
    ahead, stale = (
        np.array([list(m["state"].values()) for m in ms]) for ms in (forecasts, present)
    )
    std = np.array([list(m["std"].values()) for m in forecasts])[500:-50]
    errors, uncovered = (one[500:-50] - run.state[550:] for one in (ahead, stale))
    assert (np.abs(errors).mean(0) < 0.2 * np.abs(uncovered).mean(0)).all()
    assert np.mean(np.abs(errors) <= 3 * std + 1e-9) > 0.97


def test_each_answer_has_its_own_covariance_and_forecast_even_after_a_pause():
    stream = STREAM[:50] + STREAM[80:]
    with leg(ahead=0.02, covariance=True) as one, leg(ahead=0.02, covariance=True) as two:
        present, forecasts = send(one, stream), send(two, stream, "ahead")
    assert [m["timestamp"] for m in forecasts] == [t + 0.02 for t, _ in stream]
    for message in present + forecasts:
        variances = np.reshape(message["covariance"], (4, 4)).diagonal()
        assert np.sqrt(variances) == pytest.approx(list(message["std"].values()))
    smoother = Smoother(load_model("hopper"), 10)
    for t, values in stream:
        step = smoother.update(t, values)
    assert present[-1]["state"] == step.now.state
    assert present[-1]["covariance"] == smoother.covariance.ravel().tolist()


def test_each_estimate_says_whether_it_is_healthy():
    stream = samples(hop())[:400]
    stream[200:260] = [(t, {"foot_pos": v["foot_pos"]}) for t, v in stream[200:260]]
    with leg() as one, leg() as two:
        present, smoothed = send(one, stream), send(two, stream, "smoothed")
    assert [k for k, m in enumerate(present) if not m["healthy"]] == list(range(220, 260))
    assert [k for k, m in enumerate(smoothed) if not m["healthy"]] == list(range(210, 260))


def test_a_prediction_is_marked_and_turns_unhealthy_and_changes_nothing():
    with leg(predict_every=0.01) as host:
        answers = send(host, STREAM[:100])
        (_, soon), (_, later) = (host.wake({"silent_for": s})[0] for s in (0.1, 0.5))
        answers += send(host, STREAM[100:])
    assert [(m["predicted"], m["healthy"]) for m in (answers[99], soon, later)] == [
        (False, True),
        (True, True),
        (True, False),
    ]
    assert soon["timestamp"] == pytest.approx(STREAM[109][0])
    assert abs(soon["state"]["hip"] - hop().state[109, 0]) < 3 * soon["std"]["hip"] < 0.05
    assert [m["state"] for m in answers] == library({})
