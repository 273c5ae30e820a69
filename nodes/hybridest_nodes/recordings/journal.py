"""A node's journal: an entry for each thing that it did, in order. `what` says which.

start      It began, or a recorder joined. The payload, if it has a past, is its checkpoint.
taken      The payload came on the topic `input`, from its `publisher`, and went to the node.
dropped    Overload dropped it.
abandoned  It was still waiting when the node was told to stop at once.
woke       Time alone gave the node something to do. The payload is the cause.
ended      Its stream ended.
untimed    A recorder's own: the `message` on `input` had no stamp that it could read.
part       The first bytes of the next entry's payload.

`seq` counts a process's entries, and `answers` what the node had published before. A recording
has a payload as `message` where JSON holds it exactly.
"""

import math
from collections.abc import Iterator

from hybridest import limits
from hybridest_nodes.message import Malformed, Message
from hybridest_nodes.wire.encoding import decode

ARRIVALS = ("taken", "dropped", "abandoned")
PART_BYTES = limits.MESSAGE_BYTES // 2


def in_parts(entry: Message) -> Iterator[Message]:
    """Each of a size that a node takes."""
    payload = entry.get("payload") or b""
    if len(payload) <= PART_BYTES:
        yield entry
        return
    *parts, last = (payload[k : k + PART_BYTES] for k in range(0, len(payload), PART_BYTES))
    yield from ({"what": "part", "payload": part} for part in parts)
    yield entry | {"payload": last, "parts": len(parts)}


def _json_holds(value: object) -> bool:
    if type(value) is float:
        return math.isfinite(value)
    if type(value) is dict:
        return all(type(key) is str and _json_holds(one) for key, one in value.items())
    if type(value) is list:
        return all(map(_json_holds, value))
    return value is None or type(value) in (int, str, bool)


def readable(entry: Message) -> Message:
    if entry.get("what") not in ARRIVALS or "parts" in entry:
        return entry
    try:
        message = decode(entry.get("payload"))
    except Malformed:
        return entry
    if not _json_holds(message):
        return entry
    return {key: one for key, one in entry.items() if key != "payload"} | {"message": message}


def is_entry(entry: Message) -> bool:
    """Whether it has the fields of its kind, as one from a damaged file may not."""
    kinds: dict[str, type] = {"seq": int, "answers": int, "what": str}
    if entry.get("what") in ARRIVALS:
        kinds |= {"input": str, "publisher": int} | (
            {"message": dict} if "message" in entry else {}
        )
    if (
        entry.get("what") in ("part", "woke")
        or entry.get("payload") is not None
        or "parts" in entry
    ):
        kinds["payload"] = bytes
    kinds |= {"parts": int} if "parts" in entry else {}
    return all(type(entry.get(key)) is kind for key, kind in kinds.items())


def message_of(entry: Message) -> Message:
    return entry["message"] if "message" in entry else decode(entry.get("payload"))
