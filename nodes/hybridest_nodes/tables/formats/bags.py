"""ROS 1 and ROS 2 bags, through rosbags."""

import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hybridest.errors import unknown
from hybridest_nodes.extras import optional
from hybridest_nodes.message import Message
from hybridest_nodes.tables.formats.damage import damaged

LONGEST_ARRAY = 64  # longer ones are images and scans, not columns


def _plain(value: object) -> Any:
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value)]
        return {name: _plain(getattr(value, name)) for name in names if name[0].islower()}
    if isinstance(value, list | np.ndarray):
        short = value if len(value) <= LONGEST_ARRAY else []
        return short.tolist() if isinstance(short, np.ndarray) else [_plain(one) for one in short]
    return value


def bag_messages(
    path: Path, topics: Sequence[str], notes: dict[str, None]
) -> Iterator[tuple[str, Message]]:
    """`timestamp` is the header's stamp if there is one, and else when the message was recorded."""
    highlevel, typesys = optional("rosbags.highlevel", "ros"), optional("rosbags.typesys", "ros")
    path = path.parent if path.name == "metadata.yaml" else path
    # Older ROS 2 bags carry no type definitions.
    standard = typesys.get_typestore(typesys.Stores.LATEST)
    with damaged("a ROS bag"), highlevel.AnyReader([path], default_typestore=standard) as reader:
        known = {one.topic.lstrip("/"): one.topic for one in reader.connections}
        for topic in topics:
            if topic.lstrip("/") not in known:
                raise unknown("topic", topic, known.values())
        wanted = [topic.lstrip("/") for topic in topics] or known
        chosen = [one for one in reader.connections if one.topic.lstrip("/") in wanted]
        for connection, recorded, data in reader.messages(chosen):
            try:
                message = _plain(reader.deserialize(data, connection.msgtype))
            except Exception:
                notes[
                    f"{connection.topic} cannot be decoded as {connection.msgtype}, and "
                    "was left out"
                ] = None
                continue
            header = message.get("header")
            stamp = header.get("stamp", {}) if isinstance(header, dict) else {}
            exact = stamp.get("sec", 0) * 10**9 + stamp.get("nanosec", 0) or recorded
            yield connection.topic, message | {"timestamp": exact / 10**9, "timestamp_ns": exact}
