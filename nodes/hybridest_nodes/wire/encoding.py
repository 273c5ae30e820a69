"""A message is two frames: the topic, and a msgpack map."""

from collections.abc import Callable
from typing import Any

import msgpack

from hybridest import limits
from hybridest_nodes.node import Message

_SCALARS = frozenset((float, int, str, bool, type(None)))


class Malformed(Exception):
    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


def _from_numpy(value: object) -> object:
    if not hasattr(value, "tolist"):
        raise TypeError(f"a message cannot hold a {type(value).__name__}")
    return value.tolist()


def new_packer() -> Callable[[Message], bytes]:
    return msgpack.Packer(default=_from_numpy).pack


def decode(payload: bytes | None) -> Message:
    if payload is None:
        raise Malformed("frames", "a message has two frames: the topic, and a msgpack map")
    if len(payload) > limits.MESSAGE_BYTES:
        raise Malformed("size", f"a message may have {limits.MESSAGE_BYTES:,} bytes at most")
    try:
        message = msgpack.unpackb(payload)
    except Exception as error:
        raise Malformed("encoding", f"not msgpack: {error or type(error).__name__}") from None
    if type(message) is not dict:
        raise Malformed("encoding", "the second frame must be a msgpack map")
    if not _SCALARS.issuperset(map(type, message.values())):
        _check_depth(message)
    return message


def _check_depth(message: Message) -> None:
    level: list[Any] = [message]
    for _ in range(limits.MESSAGE_DEPTH):
        values = (v for one in level for v in (one.values() if type(one) is dict else one))
        if not (level := [value for value in values if type(value) in (dict, list)]):
            return
    raise Malformed("nesting", f"a message may nest {limits.MESSAGE_DEPTH} deep at most")
