import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hybridest_nodes import Launch
from hybridest_nodes.wire import encoding
from hybridest_nodes.wire.backlog import Backlog

SCALARS = st.one_of(
    st.none(), st.floats(), st.integers(-(2**63), 2**64 - 1), st.text(), st.binary()
)
VALUES = st.recursive(
    SCALARS,
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(), inner, max_size=2),
)
MESSAGES = st.fixed_dictionaries(
    {"timestamp": st.floats() | VALUES},
    optional=dict.fromkeys(("hip_pos", "foot_pos", "seq"), st.floats() | VALUES),
)


@pytest.mark.slow
@given(st.lists(st.binary() | MESSAGES.map(msgpack.packb), max_size=12))
def test_whatever_arrives_is_answered_finitely_or_counted(payloads):
    host, answered = Launch.load("sensor", {"leg.lag": 2}).host("leg"), 0
    host.node.start()
    for payload in payloads:
        try:
            outputs = list(host.handle("sensors", encoding.decode(payload)))
        except encoding.Malformed as fault:
            host.refuse(fault.reason, fault)
            continue
        for topic, message in outputs:
            answered += topic == "leg/now"
            numbers = [
                v for field in message.values() if isinstance(field, dict) for v in field.values()
            ]
            assert all(abs(number) < float("inf") for number in numbers)
    assert "error" not in host.rejected
    assert answered + host.rejected.total() + host.status()["late"] == len(payloads)


@pytest.mark.parametrize(
    ("payload", "reason"),
    [
        (None, "frames"),
        (b"\xc1", "encoding"),
        (b"\x91" * 5000, "encoding"),
        (b"\xdd\xff\xff\xff\xff", "encoding"),
        (b"\x81\xa1x" * 20 + b"\x01", "nesting"),
        (msgpack.packb({"x": "a" * 2**20}), "size"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_malformed_message_has_a_reason(payload, reason):
    with pytest.raises(encoding.Malformed) as fault:
        encoding.decode(payload)
    assert fault.value.reason == reason


def test_gaps_in_seq_count_as_lost():
    host = Launch.load("sensor").host("leg")
    host.node.start()
    for seq in 5, 6, 9, 0, 1:
        list(host.handle("sensors", {"timestamp": 1.0, "hip_pos": 1.0, "seq": seq}))
    assert host.lost == 2


@given(st.lists(st.booleans(), max_size=200))
def test_a_lossless_backlog_keeps_its_order_through_the_disk(pushes):
    backlog, pushed, popped = Backlog(3, 1.0, lossless=True), 0, []
    for push in pushes + [False] * 200:
        if push:
            backlog.push((pushed, "topic", b"x"))
            pushed += 1
        elif backlog:
            popped.append(backlog.pop()[0])
        assert len(backlog._memory) <= 3
    assert popped == list(range(pushed))
