"""Doing what a journal's entry says. Live running, recovery and replay all go through this."""

from collections.abc import Iterator

from hybridest_nodes.host import Host
from hybridest_nodes.message import Malformed, Message
from hybridest_nodes.node import Outputs
from hybridest_nodes.recordings.journal import message_of
from hybridest_nodes.wire.encoding import pack, unpack

Packed = Iterator[tuple[str, bytes]]


def packed(host: Host, outputs: Outputs) -> Packed:
    for topic, message in outputs:
        try:
            payload = pack(message)
        except (TypeError, ValueError, OverflowError) as error:
            host.reject("error", f"cannot publish: {error}")
        else:
            yield topic, payload


def act(host: Host, entry: Message) -> Packed:
    """Yields what the node publishes, as it goes on the wire."""
    what = entry["what"]
    if what == "taken":
        try:
            message = message_of(entry)
        except Malformed as fault:
            host.refuse(fault.reason, fault, entry["input"], entry["publisher"])
        else:
            return packed(host, host.handle(entry["input"], message, entry["publisher"]))
    elif what == "woke":
        return packed(host, host.wake(unpack(entry["payload"])))
    elif what == "ended":
        return packed(host, host.finish())
    elif what in ("dropped", "abandoned"):
        host.skip(what, entry["input"], entry["publisher"])
    return iter(())
