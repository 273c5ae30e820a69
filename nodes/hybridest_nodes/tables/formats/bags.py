"""ROS 1 and ROS 2 bags, through rosbags."""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hybridest.errors import unknown
from hybridest_nodes.extras import optional
from hybridest_nodes.message import Message
from hybridest_nodes.recordings.mcap import MCAP_MAGIC, mcap_profile, mcap_records
from hybridest_nodes.tables.formats.bag_clock import BagClock, Stamped
from hybridest_nodes.tables.formats.damage import damaged
from hybridest_nodes.tables.formats.named_elements import names_field
from hybridest_nodes.tables.formats.ros_sensors import IMU, JOINT_STATE, imu_fields, joint_fields

LONGEST_ARRAY = 64  # longer ones are images and scans, not columns
LONGEST_NAMED_ARRAY = 1024
# The messages that tie the headers' clock to the recorder's.
ANCHORS_AT_FIRST, ANCHOR_EVERY = 20, 10**8


class _Record(NamedTuple):
    topic: str
    kind: str
    recorded: int
    data: bytes
    decode: Callable[[bytes, str], Any]


@cache
def _fields(kind: type) -> list[str] | None:
    if not dataclasses.is_dataclass(kind):
        return None
    return [field.name for field in dataclasses.fields(kind) if field.name[0].islower()]


def _plain(value: Any, longest: int = LONGEST_ARRAY) -> Any:
    kind: type = type(value)
    if (names := _fields(kind)) is not None:
        fields = {name: getattr(value, name) for name in names}
        if "transforms" in fields or names_field(fields):
            longest = LONGEST_NAMED_ARRAY
        return {name: _plain(one, longest) for name, one in fields.items()}
    if isinstance(value, list | np.ndarray):
        short = value if len(value) <= longest else []
        return short.tolist() if isinstance(short, np.ndarray) else [_plain(one) for one in short]
    return value


def _require_topics(topics: Sequence[str], known: Sequence[str]) -> None:
    for topic in topics:
        if topic.lstrip("/") not in [one.lstrip("/") for one in known]:
            raise unknown("topic", topic, known)


def _from_bag(path: Path, topics: Sequence[str]) -> Iterator[_Record]:
    highlevel, typesys = optional("rosbags.highlevel", "ros"), optional("rosbags.typesys", "ros")
    # Older ROS 2 bags carry no type definitions.
    standard = typesys.get_typestore(typesys.Stores.LATEST)
    with highlevel.AnyReader([path], default_typestore=standard) as reader:
        _require_topics(topics, [one.topic for one in reader.connections])
        wanted = [topic.lstrip("/") for topic in topics]
        chosen = [one for one in reader.connections if one.topic.lstrip("/") in wanted]
        for connection, recorded, data in reader.messages(chosen or reader.connections):
            yield _Record(connection.topic, connection.msgtype, recorded, data, reader.deserialize)


def _from_mcap(path: Path, topics: Sequence[str], notes: dict[str, None]) -> Iterator[_Record]:
    """For the files that rosbags refuses: from ROS 1, from other tools, or cut short."""
    typesys = optional("rosbags.typesys", "ros")

    @cache
    def decoder(encoding: str, language: str, definition: bytes, kind: str) -> Any:
        if definition and language in ("ros1msg", "ros2msg"):
            store = typesys.get_typestore(typesys.Stores.EMPTY)
            store.register(typesys.get_types_from_msg(definition.decode(), kind))
        else:
            stores = typesys.Stores
            store = typesys.get_typestore(
                stores.ROS1_NOETIC if encoding == "ros1" else stores.LATEST
            )
        return {"ros1": store.deserialize_ros1, "cdr": store.deserialize_cdr}[encoding]

    wanted, seen = [topic.lstrip("/") for topic in topics], dict[str, None]()
    for schema, channel, message in mcap_records(path, notes):
        seen[channel.topic] = None
        if not wanted or channel.topic.lstrip("/") in wanted:
            name, *described = (schema.name, schema.encoding, schema.data) if schema else ("",) * 3
            how = channel.message_encoding, *described
            yield _Record(
                channel.topic,
                name.replace("/", "/msg/") if name.count("/") == 1 else name,
                message.log_time,
                message.data,
                lambda data, kind, how=how: decoder(*how, kind)(data, kind),  # type: ignore[misc]
            )
    _require_topics(topics, list(seen))


def _is_foreign_mcap(path: Path) -> bool:
    if path.is_dir():
        return False
    with path.open("rb") as file:
        if file.read(len(MCAP_MAGIC)) != MCAP_MAGIC:
            return False
        file.seek(max(path.stat().st_size - 8, 0))
        whole = file.read().startswith(MCAP_MAGIC)
    return not (whole and path.suffix == ".mcap" and mcap_profile(path) == "ros2")


def _records(path: Path, topics: Sequence[str], notes: dict[str, None]) -> Iterator[_Record]:
    return _from_mcap(path, topics, notes) if _is_foreign_mcap(path) else _from_bag(path, topics)


def _nanoseconds(stamp: object) -> int:
    return stamp.get("sec", 0) * 10**9 + stamp.get("nanosec", 0) if type(stamp) is dict else 0


def _stamp(message: Message) -> int:
    """Zero if it has none."""
    header = message.get("header")
    return _nanoseconds(header.get("stamp") if type(header) is dict else message.get("clock"))


def _by_stamp(message: Message, topic: str) -> list[tuple[int, Message]]:
    """Each of /tf's transforms has a header of its own. A static one's says nothing of when."""
    transforms = message.get("transforms") if len(message) == 1 else None
    if not transforms or topic.endswith("tf_static") or type(transforms[0]) is not dict:
        return [(_stamp(message), message)]
    groups = dict[int, list[Message]]()
    for transform in transforms:
        groups.setdefault(_stamp(transform), []).append(transform)
    return [(stamp, {"transforms": group}) for stamp, group in groups.items()]


def _anchors(path: Path, topics: Sequence[str], apart: int) -> dict[str, Stamped]:
    """Of each topic's first messages, and then of those recorded so many nanoseconds apart."""
    found, due = defaultdict[str, Stamped](Stamped), dict[str, int]()
    for topic, kind, recorded, data, decode in _records(path, topics, {}):
        own = found[topic]
        own.count += 1
        if own.count <= ANCHORS_AT_FIRST or recorded >= due[topic]:
            due[topic] = recorded + apart
            with suppress(Exception):  # reading the messages says so
                if stamp := _by_stamp(_plain(decode(data, kind)), topic)[0][0]:
                    own.recorded.append(recorded)
                    own.stamps.append(stamp)
    return found


@lru_cache(4)
def _clock_of(path: Path, topics: tuple[str, ...], changed: int) -> BagClock:
    """A simulator may stall between any two messages, so all the leader's are then needed."""
    found = _anchors(path, topics, ANCHOR_EVERY)
    clock = BagClock(found)
    if clock.is_the_recorders:
        return clock
    return BagClock(found | _anchors(path, [clock.leader], 0))


def bag_messages(
    path: Path, topics: Sequence[str], notes: dict[str, None]
) -> Iterator[tuple[str, Message]]:
    """`timestamp` is the header's stamp, or else when the message was recorded, on one clock."""
    path = path.parent if path.name == "metadata.yaml" else path
    with damaged("a ROS bag"):
        clock = _clock_of(path.absolute(), tuple(topics), path.stat().st_mtime_ns)
        for topic, kind, recorded, data, decode in _records(path, topics, notes):
            try:
                decoded = decode(data, kind)
                whole = _plain(decoded)
            except Exception:
                notes[f"{topic} cannot be decoded as {kind or 'ROS'}, and was left out"] = None
                continue
            for stamp, message in _by_stamp(whole, topic):
                exact = clock.time_of(topic, stamp, recorded, notes)
                message |= {"timestamp": exact / 10**9, "timestamp_ns": exact}
                if kind == IMU:
                    message |= imu_fields(decoded)
                elif kind == JOINT_STATE:
                    paired = joint_fields(decoded, topic, notes)
                    message |= {k: value for k, value in paired.items() if k not in message}
                yield topic, message
