"""Topics of an autopilot that several sensors share. IMU[0] and IMU[1] are topics of their own."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TypeVar

from hybridest.errors import unknown

T = TypeVar("T")


def without_instance(topic: str) -> str:
    return topic.lstrip("/").partition("[")[0]


def chosen_instances(
    wanted: Sequence[str], found: Mapping[str, Mapping[str, T]], known: Iterable[str]
) -> dict[str, T]:
    """`found` has each name's instances. A name alone stands for all of them."""
    topics: dict[str, T] = {}
    meanings: dict[str, list[str]] = {}
    for name, instances in found.items():
        for instance, content in instances.items():
            topic = name if list(instances) == ["0"] else f"{name}[{instance}]"
            topics[topic] = content
            meanings.setdefault(name, []).append(topic)
            meanings[f"{name}[{instance}]"] = [topic]
    chosen: dict[str, T] = {}
    for name in wanted:
        if name.lstrip("/") not in meanings:
            raise unknown("topic", name, [*known, *topics])
        chosen |= {topic: topics[topic] for topic in meanings[name.lstrip("/")]}
    return chosen if wanted else topics
