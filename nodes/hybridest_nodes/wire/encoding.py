"""A message's payload: a map, sent as msgpack, and taken as msgpack or JSON."""

import json
import math
import re
import threading
from collections.abc import Callable
from typing import Any

import msgpack

from hybridest import limits
from hybridest_nodes.message import Malformed, Message

# A larger array, such as an image, would take longer to turn into lists than a step may.
LARGEST_ARRAY = 65_536
_SCALARS = frozenset((float, int, str, bool, type(None)))
_JSON = re.compile(rb"(?:\xef\xbb\xbf)?\s*\{")
_NUMERIC = re.compile(r"[<>|=]?[biuf]\d{1,2}")


def _from_numpy(value: object) -> object:
    if not hasattr(value, "tolist"):
        raise TypeError(f"a message cannot hold a {type(value).__name__}")
    return value.tolist()


class _Packers(threading.local):
    def __init__(self) -> None:
        self.pack: Callable[[Message], bytes] = msgpack.Packer(default=_from_numpy).pack


_packers = _Packers()


def pack(message: Message) -> bytes:
    return _packers.pack(message)


def unpack(payload: bytes) -> Any:
    return msgpack.unpackb(payload, strict_map_key=False)


def _parse(payload: bytes) -> object:
    if _JSON.match(payload):
        try:
            message = json.loads(payload.rstrip(b"\0").decode("utf-8-sig"))
            msgpack.packb(message)  # a checkpoint or an answer may have to carry its values
        except (ValueError, RecursionError, OverflowError) as error:
            raise Malformed("encoding", f"not JSON that a node takes: {error}") from None
        return message
    try:
        return unpack(payload)
    except Exception as error:
        cause = str(error) or type(error).__name__
        raise Malformed("encoding", f"neither msgpack nor a JSON object: {cause}") from None


def decode(payload: bytes | None) -> Message:
    if payload is None:
        raise Malformed(
            "frames", "a message is the topic and a map: two frames, or one with a space between"
        )
    if len(payload) > limits.MESSAGE_BYTES:
        raise Malformed("size", f"a message may have {limits.MESSAGE_BYTES:,} bytes at most")
    message = _parse(payload)
    if type(message) is not dict:
        raise Malformed("encoding", "what follows the topic must be a map")
    if not _SCALARS.issuperset(map(type, message.values())):
        _open_up(message)
    return message


def _open_up(message: Message) -> None:
    """Checks the depth, and puts lists in place of msgpack-numpy's arrays."""
    level: list[Any] = [message]
    for _ in range(limits.MESSAGE_DEPTH):
        deeper = []
        for one in level:
            if _SCALARS.issuperset(map(type, one.values() if type(one) is dict else one)):
                continue
            for key, value in one.items() if type(one) is dict else enumerate(one):
                if type(value) is dict and (b"nd" in value or "nd" in value):
                    one[key] = _array_in(value)
                    if one[key] is not value:
                        continue
                if type(value) in (dict, list):
                    deeper.append(value)
        if not (level := deeper):
            return
    raise Malformed("nesting", f"a message may nest {limits.MESSAGE_DEPTH} deep at most")


def _array_in(packed: dict[Any, Any]) -> object:
    """Only numbers are unpacked. An array of objects is a pickle, which could run code."""
    import numpy as np

    kind, data, shape = (
        packed.get(name.encode(), packed.get(name)) for name in ("type", "data", "shape")
    )
    kind = kind.decode(errors="replace") if type(kind) is bytes else kind
    if not (type(kind) is str and _NUMERIC.fullmatch(kind) and type(data) is bytes):
        return packed
    try:
        array = np.frombuffer(data, kind).reshape(shape or ())
    except (TypeError, ValueError) as error:
        raise Malformed("encoding", f"a damaged numpy array: {error}") from None
    if math.prod(max(size, 1) for size in array.shape) > LARGEST_ARRAY or array.ndim > 4:
        return packed
    return (array.astype(float) if array.dtype.kind == "f" else array).tolist()
