"""The sockets that a node listens on: one for each publisher."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import zmq
from zmq.utils.monitor import recv_monitor_message

from hybridest import limits
from hybridest.errors import quote
from hybridest_nodes.topics import END, JOURNAL, READY, any_matches
from hybridest_nodes.wire.backlog import Arrival
from hybridest_nodes.wire.keys import Keys, connect_securely
from hybridest_nodes.wire.outbox import HIGH_WATER_MARK

LONGEST_TOPIC = 1000
# ZeroMQ tries again at once after an ordinary hang-up, so one that has not by now never will.
GIVEN_UP_AFTER = 0.1
# A publisher that is going down may cut a handshake short, but not so many running.
HANDSHAKES_TRIED = 3
_EVENTS, _READABLE = int(zmq.EVENTS), int(zmq.POLLIN)
_SOCKET: Any = zmq.backend.Socket
_receive, _option = _SOCKET.recv, _SOCKET.get
_FAILED = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)
_WATCHED = (
    _FAILED | zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED
)


class Publisher(NamedTuple):
    address: str
    topics: Sequence[str]
    server_key: bytes | None


@dataclass
class _Link:
    publisher: Publisher
    socket: zmq.Socket
    monitor: zmq.Socket
    greeted: bool = False
    failures: int = 0
    cut_at: float | None = None
    refusal: str = ""


def _refusal(link: _Link, event: int, value: int) -> tuple[str, str]:
    address, keyed = link.publisher.address, link.publisher.server_key
    if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
        return "key", f"{address} refused this side's CURVE key. Add it to those that it allows"
    if keyed:
        return "key", (
            f"the CURVE handshake with {address} fails: the server key is not its key, or it "
            "uses none"
        )
    if event == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL and (
        value == zmq.PROTOCOL_ERROR_ZMTP_MECHANISM_MISMATCH
    ):
        return "key", f"{address} wants a CURVE key. Give this side its own, and the server key"
    return "handshake", f"{address} hangs up: it is not a ZeroMQ publisher, or wants a CURVE key"


class Inbox:
    """`ignore` is told the reason and the detail of whatever comes that is not for this node."""

    def __init__(
        self,
        context: zmq.Context,
        name: str,
        keys: Keys | None,
        ignore: Callable[[str, str], None],
    ) -> None:
        self._context, self._name, self._keys, self._ignore = context, name, keys, ignore
        self._links: list[_Link] = []
        self._numbers: dict[zmq.Socket, int] = {}
        self._patterns: list[str] = []
        self._wanted: dict[bytes, str] = {}
        self._poller = zmq.Poller()

    def connect(self, publisher: Publisher, number: int) -> None:
        """Its messages will come with this number."""
        socket = self._context.socket(zmq.SUB)
        socket.rcvhwm, socket.linger, socket.ipv6 = HIGH_WATER_MARK, 0, "[" in publisher.address
        socket.reconnect_ivl, socket.reconnect_ivl_max = 20, 200
        # Messages over our own limit are counted. This one only protects memory.
        socket.maxmsgsize = 16 * limits.MESSAGE_BYTES
        socket.tcp_keepalive, socket.tcp_keepalive_idle, socket.tcp_keepalive_intvl = 1, 5, 1
        if self._keys and publisher.server_key:
            connect_securely(socket, self._keys, publisher.server_key)
        self._links.append(_Link(publisher, socket, socket.get_monitor_socket(_WATCHED)))
        socket.connect(publisher.address)
        # Subscriptions reach a publisher in sorted order, and its go-ahead must come last.
        for topic in publisher.topics:
            socket.subscribe(END + topic.removesuffix("*"))
            socket.subscribe(topic.removesuffix("*"))
        socket.subscribe(READY + self._name.encode())
        self._numbers[socket] = number
        self._patterns += publisher.topics
        self._poller.register(socket, zmq.POLLIN)

    def wait(self, seconds: float) -> Sequence[zmq.Socket]:
        """The sockets with something to read."""
        if seconds < 0.001 or not self._numbers:
            ready = [one for one in self._numbers if _option(one, _EVENTS) & _READABLE]
            if not ready and seconds > 0:
                time.sleep(seconds)
            return ready
        return [one for one, _ in zmq.zmq_poll(self._poller.sockets, int(seconds * 1000))]

    def read(self, socket: zmq.Socket, now: float) -> Arrival | None:
        """None if it is not for this node. Its payload is None if the frames make no message."""
        frame = _receive(socket, 0, False)
        name, payload = frame.bytes, None
        if frame.more:
            frame = _receive(socket, 0, False)
            payload = frame.bytes
        elif name not in self._wanted:
            name, payload = self._split(name)
        topic, further = self._wanted.get(name) or self._topic(name), frame.more
        while frame.more:
            frame = _receive(socket, 0, False)
        if topic is None and payload is None:
            topic = ""
        elif topic is None:
            if not name.removeprefix(END.encode()).startswith(JOURNAL.encode()):
                self._ignore("topic", f"{quote(name.decode(errors='replace'))} is not an input")
            return None
        elif further:
            self._ignore("frames", f"the frames after the second, on {quote(topic)}")
        return now, topic, payload and payload[: limits.MESSAGE_BYTES + 1], self._numbers[socket]

    def _split(self, frame: bytes) -> tuple[bytes, bytes | None]:
        """A topic may have spaces of its own. What has no topic before a space is left whole."""
        named = (lead + one for one in self._patterns if " " in one for lead in ("", END))
        for name in sorted((one.encode() for one in named), key=len, reverse=True):
            if frame.startswith(name + b" "):
                return name, frame[len(name) + 1 :]
        name, space, payload = frame.partition(b" ")
        plain = name.decode(errors="backslashreplace")
        if space and plain.isprintable() and not {*'{"\\'} & {*plain}:
            return name, payload
        return frame, None

    def _topic(self, name: bytes) -> str | None:
        topic = name.decode(errors="replace")
        if len(name) > LONGEST_TOPIC or not any_matches(self._patterns, topic.removeprefix(END)):
            return None
        if len(self._wanted) > 10_000:
            self._wanted.clear()
        self._wanted[name] = topic
        return topic

    @property
    def refusals(self) -> list[str]:
        """Why publishers that are there cannot be heard."""
        return [link.refusal for link in self._links if link.refusal]

    def mend(self, now: float) -> Iterator[tuple[str, str]]:
        """ZeroMQ hangs up for good on a publisher that breaks its rules. Reconnects to any such,
        and yields the reason and the detail of each new fault."""
        for link in self._links:
            while link.monitor.poll(0):
                event = recv_monitor_message(link.monitor)
                yield from self._hear(link, int(event["event"]), event["value"], now)
            if link.cut_at is None or now - link.cut_at < GIVEN_UP_AFTER or link.socket.poll(0):
                continue
            address, link.cut_at = link.publisher.address, None
            link.socket.disconnect(address)
            link.socket.connect(address)
            if link.greeted:
                link.greeted = False
                yield "size", f"{address} sent a huge message or broke the protocol"

    def _hear(self, link: _Link, event: int, value: int, now: float) -> Iterator[tuple[str, str]]:
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            link.greeted, link.failures, link.refusal = True, 0, ""
        elif event & _FAILED:
            link.greeted, link.failures = False, link.failures + 1
            sure = event != zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
            if not link.refusal and (sure or link.failures >= HANDSHAKES_TRIED):
                reason, link.refusal = _refusal(link, event, value)
                yield reason, link.refusal
        else:
            link.cut_at = now if event == zmq.EVENT_DISCONNECTED else None

    def close(self) -> None:
        for link in self._links:
            link.socket.disable_monitor()
            link.monitor.close(0)
            link.socket.close()
