"""A node's sockets: one XPUB out, and one SUB for each publisher."""

import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import zmq
from zmq.utils.monitor import recv_monitor_message

from hybridest import limits
from hybridest.errors import InputError
from hybridest_nodes.node import Message
from hybridest_nodes.wire import addresses, encoding
from hybridest_nodes.wire.keys import Keys, connect_securely, serve_securely
from hybridest_nodes.wire.topics import END, READY, matches

# What a subscriber may fall behind by before its messages are dropped. The node never waits.
HIGH_WATER_MARK = 50_000
LINGER_MS = 2000
# Plain integers: arithmetic on pyzmq's enums costs more than sending.
_MORE, _EVENTS, _READABLE = int(zmq.SNDMORE), int(zmq.EVENTS), int(zmq.POLLIN)
_SOCKET: Any = zmq.backend.Socket
_send, _receive, _option = _SOCKET.send, _SOCKET.recv, _SOCKET.get


class Outbox:
    def __init__(self, context: zmq.Context, address: str, keys: Keys | None) -> None:
        self._lock = addresses.claim(address)
        self._socket = context.socket(zmq.XPUB)
        self._socket.sndhwm, self._socket.linger = HIGH_WATER_MARK, LINGER_MS
        self._socket.xpub_verbose, self._socket.maxmsgsize, self._socket.ipv6 = (
            1,
            4096,
            "[" in address,
        )
        self._authenticator = serve_securely(self._socket, keys) if keys else None
        self._pack = encoding.new_packer()
        self.ready: set[str] = set()
        self.subscriptions = 0
        try:
            self._socket.bind(address.replace("//localhost:", "//127.0.0.1:"))
        except zmq.ZMQError as error:
            self.close()
            raise InputError(f"cannot bind {address}: {zmq.strerror(error.errno or 0)}") from None

    def send(self, topic: str, message: Message) -> None:
        payload = self._pack(message)
        _send(self._socket, topic.encode(), _MORE)
        _send(self._socket, payload)

    def greet(self, wait_ms: int = 0) -> bool:
        """Takes note of new subscriptions; returns whether there were any."""
        before = self.subscriptions
        for _ in range(1000):
            if not self._socket.poll(wait_ms):
                break
            request, wait_ms = self._socket.recv(), 0
            self.subscriptions += request.startswith(b"\x01")
            if request.startswith(b"\x01" + READY) and len(self.ready) < 1000:
                self.ready.add(request[1 + len(READY) :].decode(errors="replace"))
        return self.subscriptions > before

    def close(self) -> None:
        self._socket.close()
        if self._authenticator:
            self._authenticator.stop()
        if self._lock:
            self._lock.close()


class Publisher(NamedTuple):
    address: str
    topics: Sequence[str]
    server_key: bytes | None


class Inbox:
    def __init__(
        self, context: zmq.Context, name: str, publishers: Sequence[Publisher], keys: Keys | None
    ) -> None:
        self._publishers, self._patterns = publishers, [t for one in publishers for t in one.topics]
        self._sockets, self._monitors, self._poller = [], [], zmq.Poller()
        self._cut: dict[int, float] = {}
        self._wanted: dict[bytes, str | None] = {}
        for address, topics, server_key in publishers:
            socket = context.socket(zmq.SUB)
            socket.rcvhwm, socket.linger, socket.ipv6, socket.reconnect_ivl = (
                HIGH_WATER_MARK,
                0,
                "[" in address,
                20,
            )
            # Messages over our own limit are counted. This one only protects memory.
            socket.maxmsgsize, socket.reconnect_ivl_max = 16 * limits.MESSAGE_BYTES, 200
            socket.tcp_keepalive, socket.tcp_keepalive_idle, socket.tcp_keepalive_intvl = 1, 5, 1
            if keys and server_key:
                connect_securely(socket, keys, server_key)
            events = zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED
            self._monitors.append(socket.get_monitor_socket(events))
            socket.connect(address)
            # Subscriptions reach a publisher in sorted order, and its go-ahead must come last.
            for topic in topics:
                socket.subscribe(END + topic.removesuffix("*"))
                socket.subscribe(topic.removesuffix("*"))
            socket.subscribe(READY + name.encode())
            self._sockets.append(socket)
            self._poller.register(socket, zmq.POLLIN)

    def wait(self, seconds: float) -> Sequence[zmq.Socket]:
        """The sockets with something to read."""
        if seconds < 0.001 or not self._sockets:
            ready = [one for one in self._sockets if _option(one, _EVENTS) & _READABLE]
            if not ready and seconds > 0:
                time.sleep(seconds)
            return ready
        return [one for one, _ in zmq.zmq_poll(self._poller.sockets, int(seconds * 1000))]

    def read(self, socket: zmq.Socket) -> tuple[str | None, bytes | None]:
        """The topic is None if it only shares a prefix with one that is wanted."""
        frame = head = _receive(socket, 0, False)
        payload = None
        while frame.more:
            frame = _receive(socket, 0, False)
            payload = frame.bytes[: limits.MESSAGE_BYTES + 1] if payload is None else payload
        name = head.bytes
        if name not in self._wanted:
            if len(self._wanted) > 10_000 or len(name) > 1000:
                self._wanted.clear()
            topic = name.decode(errors="replace")
            wanted = any(matches(pattern, topic.removeprefix(END)) for pattern in self._patterns)
            self._wanted[name] = topic if wanted else None
        return self._wanted[name], payload

    def mend(self, now: float) -> int:
        """ZeroMQ hangs up for good on a publisher that breaks its rules, as by a huge message.
        Reconnects to any such; returns how many."""
        for number, monitor in enumerate(self._monitors):
            while monitor.poll(0):
                if recv_monitor_message(monitor)["event"] == zmq.EVENT_DISCONNECTED:
                    self._cut[number] = now
                else:
                    self._cut.pop(number, None)
        due = [
            k for k, when in self._cut.items() if now - when > 0.1 and not self._sockets[k].poll(0)
        ]
        for number in due:
            del self._cut[number]
            self._sockets[number].disconnect(self._publishers[number].address)
            self._sockets[number].connect(self._publishers[number].address)
        return len(due)

    def close(self) -> None:
        for socket, monitor in zip(self._sockets, self._monitors, strict=True):
            socket.disable_monitor()
            monitor.close(0)
            socket.close()
