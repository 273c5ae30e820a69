"""The socket that a node publishes on."""

from typing import Any

import zmq

from hybridest.errors import InputError
from hybridest_nodes.topics import JOURNAL, READY
from hybridest_nodes.wire import addresses
from hybridest_nodes.wire.keys import Keys, serve_securely

# What a subscriber may fall behind by before its messages are dropped. The node never waits.
HIGH_WATER_MARK = 50_000
LINGER_MS = 2000
# A plain integer: arithmetic on pyzmq's enums costs more than sending.
_MORE = int(zmq.SNDMORE)
_send: Any = zmq.backend.Socket.send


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
        self.ready: set[str] = set()
        self.subscriptions = self.journal_requests = 0
        self.journal_readers: set[bytes] = set()
        try:
            self._socket.bind(address.replace("//localhost:", "//127.0.0.1:"))
        except zmq.ZMQError as error:
            self.close()
            raise InputError(f"cannot bind {address}: {zmq.strerror(error.errno or 0)}") from None

    def send(self, topic: str, payload: bytes) -> None:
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
            elif (
                request.startswith(b"\x01" + JOURNAL.encode()) and len(self.journal_readers) < 1000
            ):
                self.journal_readers.add(request[1:])
                self.journal_requests += 1
            elif request.startswith(b"\x00"):
                self.journal_readers.discard(request[1:])
        return self.subscriptions > before

    def close(self) -> None:
        self._socket.close()
        if self._authenticator:
            self._authenticator.stop()
        if self._lock:
            self._lock.close()
