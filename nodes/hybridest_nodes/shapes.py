"""From a message as its publisher shaped it to the fields that a node needs, timed in seconds."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from hybridest.errors import quote
from hybridest_nodes.message import Malformed, Message, folded
from hybridest_nodes.timestamps import in_seconds
from hybridest_nodes.topics import any_matches, matches

# A recording has every `timestamp` in seconds, and keeps one of any other form under this name.
AS_SENT = "timestamp_as_sent"
ROS_STAMP = "header/stamp"
_MOST_REMEMBERED = 1000


def paths_of(mapped: str | Sequence[str]) -> Sequence[str]:
    return [mapped] if isinstance(mapped, str) else mapped


def _spelt_like(name: str, keys: Iterable[object]) -> str | None:
    wanted = folded(name)
    found = [key for key in keys if type(key) is str and len(key) < 256 and folded(key) == wanted]
    if len(found) > 1:
        raise Malformed(
            "field",
            f"{quote(name)} could be {quote(found[0])} or {quote(found[1])}. Choose with map",
        )
    return found[0] if found else None


def field_at(message: Message, path: str, loosely: bool = False) -> object:
    """The field named `path`, or the nested one at a/b/c, or None."""
    if path in message:
        return message[path]
    found: Any = message
    for key in path.split("/"):
        if isinstance(found, dict) and b"nd" not in found:  # an array that was left packed
            found = found.get(_spelt_like(key, found) if loosely and key not in found else key)
        elif isinstance(found, list) and key.isdecimal():
            found = found[int(key)] if int(key) < len(found) else None
        elif found is not None:
            raise Malformed("field", f"map: {quote(path)} cannot be followed into {quote(found)}")
    return found


class Shape:
    """As in a log, a name that is spelt exactly wins: once it has come, no other stands for it."""

    def __init__(
        self,
        mapped: Mapping[str, str | Sequence[str]],
        units: Mapping[str, str],
        inputs: Sequence[str],
        needed: Iterable[str] = (),
    ) -> None:
        self._paths = {name: paths_of(paths) for name, paths in mapped.items()}
        self._stamp_paths = self._paths.pop("timestamp", ())
        self._units, self._inputs = units, inputs
        self._needed = frozenset(needed) - self._paths.keys()
        self._spoken_for = (
            self._needed
            | {*self._paths}
            | {path for paths in self._paths.values() for path in paths}
        )
        self._unseen = set(self._needed)
        self._exact_paths: set[str] = set()
        self._renames: dict[tuple[str, ...], dict[str, str]] = {}
        self._unit_of: dict[str, str] = {}
        self._topic_of = {
            path: self._leading_topic(path) for paths in self._paths.values() for path in paths
        }
        self.matched: dict[str, str] = {}
        """Needed names, and the fields of another spelling that were taken for them."""

    def trust_timestamps(self) -> None:
        """A log's reader has put them in seconds already."""
        self._stamp_paths, self._units = (), {}

    def _leading_topic(self, path: str) -> bool:
        ends = (k for k, letter in enumerate(path) if letter == "/")
        return any(any_matches(set(self._inputs) - {"*"}, path[:k]) for k in ends)

    def fields(self, topic: str, message: Message) -> Message:
        if self._unseen:
            keys = tuple(message)
            if (renames := self._renames.get(keys)) is None:
                renames = self._find_renames(keys)
            if renames:
                message = {renames.get(key, key): value for key, value in message.items()}
        if not self._paths:
            return message
        shaped = dict(message)
        for name, paths in self._paths.items():
            if (value := self._first_found(topic, message, paths)) is not None:
                shaped[name] = value
            elif name in message and all(
                self._topic_of[path] and not path.startswith(topic + "/") for path in paths
            ):
                del shaped[name]  # the map says that it comes on another topic
        return shaped

    def _find_renames(self, keys: tuple[str, ...]) -> dict[str, str]:
        if not self._unseen.isdisjoint(keys) or len(self._renames) > _MOST_REMEMBERED:
            self._unseen -= set(keys)
            self._renames.clear()
        spare = {key: folded(key) for key in keys if type(key) is str and len(key) < 256}
        spare = {key: plain for key, plain in spare.items() if key not in self._spoken_for}
        offered, renames = set(spare.values()), dict[str, str]()
        for name in sorted(name for name in self._unseen if folded(name) in offered):
            field = _spelt_like(name, spare) or ""
            if renames.setdefault(field, name) != name:
                raise Malformed(
                    "field",
                    f"{quote(field)} could be {quote(renames[field])} or {quote(name)}. "
                    "Choose with map",
                )
            self.matched[name] = field
        self._renames[keys] = renames
        return renames

    def _first_found(self, topic: str, message: Message, paths: Sequence[str]) -> object:
        for path in paths:
            within = path.removeprefix(topic + "/")
            if within != path and within.partition("/")[0] in message and topic not in message:
                tried: Sequence[str] = (path, within) if path in message else (within,)
            else:
                tried = (path, within) if within != path else (path,)
            for one in tried:
                if (value := field_at(message, one)) is not None:
                    self._exact_paths.add(path)
                    return value
            for one in tried if path not in self._exact_paths else ():
                if (value := field_at(message, one, loosely=True)) is not None:
                    return value
        return None

    def stamp_of(self, topic: str, message: Message) -> object:
        """As it was sent; None if there is none."""
        if AS_SENT in message and (self._units or self._stamp_paths or not message[AS_SENT]):
            message = message | {"timestamp": message[AS_SENT]}
        stamp = self._first_found(topic, message, self._stamp_paths)
        if stamp is None and (stamp := message.get("timestamp")) is None:
            stamp = field_at(message, "timestamp", loosely=True)
        if stamp is None and isinstance(field_at(message, "header", loosely=True), dict):
            stamp = field_at(message, ROS_STAMP, loosely=True)
        return stamp

    def seconds(self, topic: str, message: Message) -> float:
        t = message.get("timestamp")
        if type(t) is float and not (self._units or self._stamp_paths) and math.isfinite(t):
            return t
        if topic not in self._unit_of:
            if len(self._unit_of) > _MOST_REMEMBERED:
                self._unit_of.clear()
            named = [pattern for pattern in self._units if matches(pattern, topic)]
            closest = topic if topic in named else max(named, key=len, default="")
            self._unit_of[topic] = self._units.get(closest, "s")
        return in_seconds(self.stamp_of(topic, message), self._unit_of[topic])

    def save(self) -> Message:
        return {"seen": sorted(self._needed - self._unseen), "paths": sorted(self._exact_paths)}

    def load(self, saved: Mapping[str, Collection[str]]) -> None:
        self._unseen, self._exact_paths = (
            set(self._needed) - set(saved["seen"]),
            set(saved["paths"]),
        )
        self._renames.clear()
