"""What a bag holds, so that its fields can be matched before any message is passed on."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from hybridest.errors import InputError, quote, require
from hybridest_nodes.message import Message
from hybridest_nodes.tables.formats.messages import flatten
from hybridest_nodes.tables.formats.named_elements import Places
from hybridest_nodes.tables.formats.ros_sensors import is_imu, joints_named
from hybridest_nodes.tables.names import match, not_found
from hybridest_nodes.tables.samples import SampleShape, element_map


class BagContents:
    """It takes the whole bag, since a joint may first appear in any message."""

    def __init__(self, messages: Iterable[tuple[str, Message]]) -> None:
        self.counts, self._fields = Counter[str](), dict[str, dict[str, object]]()
        self._joints, self._sensors = dict[str, None](), dict[str, None]()
        places = Places()
        for topic, message in messages:
            self.counts[topic] += 1
            self._fields.setdefault(topic, {}).update(flatten(places.by_name(topic, message)))
            if (joints := joints_named(message)) or is_imu(message):
                self._sensors[topic] = None
                self._joints |= dict.fromkeys(joints)
        for topic, fields in self._fields.items():
            self._fields[topic] = {k: v for k, v in fields.items() if not places.is_mixed(topic, k)}

    def sensor_topics(self) -> list[str]:
        givers: dict[str, str] = {}
        for topic in self._sensors:
            for field in self._fields[topic]:
                if "/" not in field and field not in ("timestamp", "timestamp_ns"):
                    require(
                        givers.setdefault(field, topic) == topic,
                        f"both {givers[field]} and {topic} give {quote(field)}. Name the topics "
                        "to use with --topic, or read.topic in a launch file.",
                    )
        return list(self._sensors)

    def sources(
        self, needed: Sequence[str], shape: SampleShape, mapped: Mapping[str, str]
    ) -> dict[str, dict[str, str]]:
        """By topic, the field that stands for each name."""
        places = [(topic, field) for topic, fields in self._fields.items() for field in fields]
        columns = [f"{topic.strip('/')}/{field}" for topic, field in places]
        mapped, found = element_map(shape, columns, mapped), dict[str, dict[str, str]]()
        for name in needed:
            column = mapped.get(name, name)
            if column in ("timestamp", "timestamp_ns"):  # every topic has its own
                chosen = [(topic, column) for topic in self._fields]
            elif (position := match(column, columns)) is not None:
                chosen = [places[position]]
            else:
                raise InputError(not_found(name, column, columns, self._joints))
            for topic, field in chosen:
                found.setdefault(topic, {})[name] = field
        return found
