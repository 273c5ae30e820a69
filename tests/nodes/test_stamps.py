"""Every node's stamps go before the one judge."""

from pathlib import Path

import msgpack
import numpy as np
import pytest

from hybridest_nodes.kinds.pacing import paced
from support import FIXTURES, hop, hosted, samples

PRICES = 100 * np.exp(np.random.default_rng(0).normal(0, 0.01, (120, 3)).cumsum(0))
KINDS = {
    "portfolio": {"window": 40, "max_assets": 2},
    "robust_fit": {"y": "A", "x": ["B"], "epsilon": 1.0, "window": 40},
}


def bars(stamps):
    return [
        {"timestamp": t, **dict(zip("ABC", row, strict=True))}
        for t, row in zip(stamps, PRICES.tolist(), strict=True)
    ]


def feed(host, messages):
    return [out for message in messages for out in host.handle("in", message)]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("change", "rows", "counts"),
    [
        (lambda k, t: t * 1000 if k == 50 else t, 119, (1, 0)),
        (lambda k, t: t + 86400 * (k >= 50), 120, (0, 0)),
        (lambda k, t: t + 86400 * (k == 119), 120, (0, 0)),
        (lambda k, t: t - 86400 * (k >= 50), 116, (0, 1)),
        (lambda k, t: t * 1000 if k == 0 else t, 118, (0, 1)),
        (lambda k, t: t * 1000 if k in (50, 51) else t, 115, (1, 1)),
    ],
    ids=["a stray", "a pause", "a pause at the end", "a new clock", "a stray first", "two strays"],
)
def test_a_fitting_node_loses_no_more_than_it_must(kind, change, rows, counts):
    with hosted(kind, **KINDS[kind]) as host:
        feed(host, bars([change(k, 1.79e9 + 60 * k) for k in range(120)]))
        list(host.finish())
        assert host.node.window.count >= rows
        assert (host.status()["stray"], host.status()["clock_resets"]) == counts
        assert host.node.window.extent()["end"] < 1.8e9


def test_a_message_that_waits_survives_a_checkpoint():
    messages = bars([60.0 * k + 86400 * (k >= 50) for k in range(120)])
    with (
        hosted("robust_fit", **KINDS["robust_fit"]) as one,
        hosted("robust_fit", **KINDS["robust_fit"]) as two,
    ):
        feed(one, messages[:51])
        two.restore(msgpack.unpackb(msgpack.packb(one.checkpoint())))
        answered = [m["timestamp"] for topic, m in feed(two, messages[51:53]) if topic == "n/now"]
    assert answered == [m["timestamp"] for m in messages[50:53]]


def test_a_stored_checkpoint_that_ended_on_a_stray_does_not_keep_the_fault():
    state = msgpack.unpackb((FIXTURES / "format_1/book.checkpoint").read_bytes())["state"]
    state["node"]["bars"]["closed"] = 1.79e12
    with hosted("portfolio", max_assets=2, window=20) as host:
        host.restore(state)
        feed(host, [{"timestamp": 1.79e9 + k, "S0": 1.0, "S1": 2.0} for k in range(9)])
        assert host.status()["late"] == 0


@pytest.mark.parametrize("stray", [0.0, 1.79e12])
@pytest.mark.parametrize("at", [0, 1, 2, 50, 119])
def test_a_player_sends_a_stray_but_does_not_wait_for_it(at, stray):
    stamps = [1.79e9 + k + 500 * (k >= 80) for k in range(120)]
    stamps[at], due, sent = stray, None, []
    for item in paced(("in", message) for message in bars(stamps)):
        if isinstance(item, tuple):
            sent.append((item[1]["timestamp"], due))
        else:
            due = item
            assert 1.79e9 <= due < 1.79e9 + 700
    assert [t for t, _ in sent] == stamps
    assert all(t == due for t, due in sent if t != stray)


def test_a_user_s_node_gets_every_message_and_the_counts():
    Path("mine.py").write_text(
        "from hybridest_nodes import Node\nclass Mine(Node):\n    def step(self, topic, message):\n"
        "        yield 'seen', {}\n"
    )
    stamps = [1e9 if k == 50 else k for k in range(120)]
    with hosted("mine.py:Mine") as host:
        assert [m["timestamp"] for _, m in feed(host, bars(stamps))] == stamps
        assert host.status()["stray"] == 1


def test_a_smoother_node_answers_each_good_sample_once_and_says_what_is_wrong():
    stream = samples(hop(seconds=7))
    good = (
        stream[:100] + stream[150:300] + [(t, {"foot_pos": v["foot_pos"]}) for t, v in stream[300:]]
    )
    with hosted("smoother", model="hopper", lag=10) as host:
        sent = [
            {"timestamp": t, **values} for t, values in [*good[:50], (2.0, good[50][1]), *good[50:]]
        ]
        published = feed(host, sent) + list(host.finish())
        status = host.status()
    for topic in "n/now", "n/smoothed":
        assert [m["timestamp"] for its, m in published if its == topic] == [t for t, _ in good]
    assert (status["stray"], status["healthy"], status["problems"]) == (
        1,
        False,
        ["hip_pos has gone quiet"],
    )
