"""A kill at a chosen instant is a copy of the files as they then are."""

import shutil
from pathlib import Path

import pytest

from hybridest_nodes.drivers.recovery import Recovery
from support import hosted


def reading(seq):
    return {"timestamp": seq / 100, "seq": seq, "hip_pos": 2.0, "foot_pos": 1.0}


@pytest.mark.parametrize(
    "instant, fate",
    [("reading its fields", "lost"), ("in the step", "interrupted"), ("numbering", "answered")],
)
def test_the_message_that_a_node_dies_with_is_counted_once(instant, fate, monkeypatch):
    Path("alive").mkdir()
    with hosted("smoother", model="hopper") as host:
        recovery = Recovery(host, Path("alive/n.checkpoint"))
        list(host.handle("in", reading(0)))
        recovery.save()
        owner, name = {
            "reading its fields": (host.shape, "fields"),
            "in the step": (host.node, "step"),
            "numbering": (host, "stamp"),
        }[instant]
        work = getattr(owner, name)

        def fatal(*arguments):
            result = work(*arguments)
            if not Path("dead").exists():
                shutil.copytree("alive", "dead")
            return result

        monkeypatch.setattr(owner, name, fatal)
        list(host.handle("in", reading(1)))
        recovery.close()
    with hosted("smoother", model="hopper") as host:
        Recovery(host, Path("dead/n.checkpoint")).resume()
        now = dict(host.handle("in", reading(2)))["n/now"]
        fates = {"lost": host.lost, "answered": now["seq"] - 1} | host.rejected
        assert {name: count for name, count in fates.items() if count} == {fate: 1}
        assert host.received == 3 - host.lost
