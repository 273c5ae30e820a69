"""What msgpack has and JSON lacks, as JSON, and back. docs/recordings.md lists the tags."""

import json
import math
import re
from base64 import b64decode, b64encode
from contextlib import suppress
from typing import Any

from msgpack import ExtType, Timestamp

from hybridest.errors import InputError

OWN_TOPIC = "$topic"
_KEY = "$key:"
# A user's key of this form gets one more $, so it is never taken for ours.
_RESERVED = re.compile(r"\$+(base64|timestamp|ext|topic|key:.*)", re.DOTALL)


def tagged(value: Any) -> Any:
    """A copy in JSON's own types. NaN and infinity become null, which nodes take as missing."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, dict):
        return {_tagged_key(key): tagged(one) for key, one in value.items()}
    if isinstance(value, ExtType):  # which is also a tuple
        return {"$ext": {"code": value.code, "base64": b64encode(value.data).decode()}}
    if isinstance(value, list | tuple):
        return [tagged(one) for one in value]
    if isinstance(value, bytes | bytearray | memoryview):
        return {"$base64": b64encode(bytes(value)).decode()}
    if isinstance(value, Timestamp):
        return {"$timestamp": {"seconds": value.seconds, "nanoseconds": value.nanoseconds}}
    if hasattr(value, "tolist") and type(listed := value.tolist()) is not type(value):
        return tagged(listed)
    raise InputError(f"a message cannot hold a {type(value).__name__}")


def _tagged_key(key: object) -> str:
    if not isinstance(key, str):
        return _KEY + json.dumps(tagged(key), separators=(",", ":"))
    return "$" + key if key[:1] == "$" and _RESERVED.fullmatch(key) else key


def untagged(value: Any) -> Any:
    """Other programs' files have keys with a $ too, so what is not a sound tag stays as it is."""
    if isinstance(value, list):
        return [untagged(one) for one in value]
    if not isinstance(value, dict):
        return value
    if len(value) == 1:
        with suppress(ValueError, TypeError):
            match value:
                case {"$base64": str(text)}:
                    return b64decode(text, validate=True)
                case {"$timestamp": {"seconds": int(seconds), "nanoseconds": int(nanoseconds)}}:
                    return Timestamp(seconds, nanoseconds)
                case {"$ext": {"code": int(code), "base64": str(text)}}:
                    return ExtType(code, b64decode(text, validate=True))
    return untagged_fields(value)


def untagged_fields(fields: dict[str, Any]) -> dict[Any, Any]:
    return {_untagged_key(key): untagged(one) for key, one in fields.items()}


def _untagged_key(key: str) -> object:
    if key.startswith(_KEY):
        with suppress(ValueError, TypeError):
            return _hashable(untagged(json.loads(key.removeprefix(_KEY))))
    return key[1:] if key.startswith("$$") and _RESERVED.fullmatch(key) else key


def _hashable(key: object) -> object:
    if isinstance(key, dict):
        raise TypeError("a map is no key")
    return tuple(map(_hashable, key)) if isinstance(key, list) else key
