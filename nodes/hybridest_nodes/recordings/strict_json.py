"""A message as JSON that any parser reads."""

import json
from collections.abc import Mapping
from typing import Any

from hybridest.errors import InputError
from hybridest_nodes.message import Message
from hybridest_nodes.recordings.tags import tagged

_SCALARS = frozenset((float, int, str, bool, type(None)))
_STRINGS = frozenset((str,))

dump = json.JSONEncoder(allow_nan=False, check_circular=False, separators=(",", ":")).encode


def _has_only_json_types(value: Any) -> bool:
    """The encoder cannot be asked: it turns a number that is a key into a string."""
    if type(value) is dict:
        if not _STRINGS.issuperset(map(type, value)):
            return False
        value = value.values()
    elif type(value) is not list:
        return False
    if _SCALARS.issuperset(map(type, value)):
        return True
    for one in value:
        if type(one) not in _SCALARS and not _has_only_json_types(one):
            return False
    return True


def encode(message: Any) -> tuple[Message, str]:
    """The message in JSON's own types, which is not a copy if it had no others, and its text."""
    try:
        if _has_only_json_types(message):
            try:
                if '"$' not in (text := dump(message)):
                    return message, text
            except ValueError:  # NaN or infinity
                pass
        fields = tagged(message)
        return fields, dump(fields)
    except RecursionError:
        raise InputError("a message is nested too deeply, or holds itself") from None


def to_json(message: Mapping[str, object]) -> str:
    return encode(message)[1]
