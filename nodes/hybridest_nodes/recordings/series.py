"""Many messages of one form, kept as one whose values may be arrays with an element for each."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import orjson

from hybridest_nodes.message import Message
from hybridest_nodes.recordings.strict_json import to_json


def _text(value: object) -> bytes:
    return to_json({"": value})[4:-1].encode()


def _texts(column: np.ndarray) -> list[bytes]:
    if column.dtype == object:
        values = column.tolist()
        return list(map({one: _text(one) for one in set(values)}.__getitem__, values))
    listed = orjson.dumps(np.ascontiguousarray(column), option=orjson.OPT_SERIALIZE_NUMPY)
    return listed[1:-1].split(b",")


def _template(value: Any) -> bytes:
    if isinstance(value, np.ndarray):
        return b"%b"
    if not isinstance(value, dict):
        return _text(value).replace(b"%", b"%%")
    keys = (to_json({key: 0})[1:-2].encode().replace(b"%", b"%%") for key in value)
    return b"{%b}" % b",".join(map(bytes.__add__, keys, map(_template, value.values())))


def _columns(value: Any) -> Iterator[np.ndarray]:
    if isinstance(value, np.ndarray):
        yield value
    for inner in value.values() if isinstance(value, dict) else ():
        yield from _columns(inner)


def _element(value: Any, row: int) -> Any:
    if isinstance(value, dict):
        return {key: _element(inner, row) for key, inner in value.items()}
    return value.item(row) if isinstance(value, np.ndarray) else value


class Series:
    def __init__(self, topic: str, messages: Message) -> None:
        self.topic, self._messages = topic, messages
        self.times: list[float] = messages["timestamp"].tolist()
        self.intervals: list[float] = np.diff(messages["timestamp"]).tolist()

    def message(self, row: int) -> Message:
        return _element(self._messages, row)

    @cached_property
    def texts(self) -> list[bytes]:
        """Each message's JSON, made a column at a time."""
        rows = zip(*map(_texts, _columns(self._messages)), strict=True)
        return list(map(_template(self._messages).__mod__, rows))
