"""A message as JSON that any parser reads."""

import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import orjson

from hybridest.errors import InputError
from hybridest_nodes.message import Message
from hybridest_nodes.recordings.tags import tagged

_ONLY_PLAIN = (
    orjson.OPT_PASSTHROUGH_SUBCLASS
    | orjson.OPT_PASSTHROUGH_DATACLASS
    | orjson.OPT_PASSTHROUGH_DATETIME
)

dump = json.JSONEncoder(allow_nan=False, check_circular=False, separators=(",", ":")).encode


def encode(message: Any) -> tuple[Message, str]:
    """The message in JSON's own types, and its text, which is ASCII."""
    with suppress(TypeError):
        data = orjson.dumps(message, option=_ONLY_PLAIN)
        if data.isascii() and b'"$' not in data and b"\x7f" not in data:
            return orjson.loads(data), data.decode()
    try:
        fields = tagged(message)
        return fields, dump(fields)
    except RecursionError:
        raise InputError("a message is nested too deeply, or holds itself") from None


def load(text: str | bytes) -> Any:
    """Other programs write NaN, which the quick parser refuses."""
    try:
        return orjson.loads(text)
    except ValueError:
        return json.loads(text)


def to_json(message: Mapping[str, object]) -> str:
    return encode(message)[1]
