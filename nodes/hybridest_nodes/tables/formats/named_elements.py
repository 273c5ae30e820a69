"""Arrays whose elements have names, as in JointState and /tf. A position means nothing there."""

from collections.abc import Iterable, Iterator
from typing import Any, TypeGuard

from hybridest_nodes.message import Message

# The fields that say what an element of a list of maps is, in order of preference.
_IDENTITIES = ("child_frame_id", "name", "key", "id")
Named = tuple[str, str | None, object]  # an element's place, its name if it has one, and its value


def names_field(fields: dict[str, Any]) -> str | None:
    """The field that names the elements of the lists beside it."""
    for key, value in fields.items():
        is_names = type(key) is str and (key in ("name", "names") or key.endswith("_names"))
        if is_names and type(value) is list and value and all(type(one) is str for one in value):
            return key
    return None


def _identity(element: object) -> str | None:
    if not isinstance(element, dict):
        return None
    key = next((key for key in _IDENTITIES if type(element.get(key)) in (str, int)), None)
    if key is None or element[key] == "":
        return None
    header = element.get("header")
    parent = header.get("frame_id") if key == "child_frame_id" and type(header) is dict else None
    steps = parent or element.get("ns"), element[key]
    return "/".join(str(step).strip("/") for step in steps if step not in (None, ""))


def _unique(names: list[str | None]) -> list[str | None]:
    if len(set(names)) == len(names):
        return names
    return [name if names.count(name) == 1 else None for name in names]


def _beside(
    names: list[str | None], fields: Message, place: str, label: str, key: str
) -> Iterator[Named]:
    for field, value in fields.items():
        if isinstance(value, dict) and not names_field(value):
            yield from _beside(names, value, f"{place}{field}/", label, f"{key}{field}/")
        elif isinstance(value, list) and (key or field != names_field(fields)):
            for k, element in enumerate(value):
                if _has_lists(element):  # as each point of a trajectory has, with all the joints
                    yield from _beside(
                        names, element, f"{place}{field}/{k}/", label, f"{key}{field}/{k}/"
                    )
                    continue
                name = names[k] if len(value) == len(names) else None
                yield from _placed(
                    f"{place}{field}/{k}", name and f"{label}{name}/{key}{field}", element
                )


def _has_lists(element: object) -> TypeGuard[Message]:
    """And no names of its own for them."""
    return (
        isinstance(element, dict)
        and list in map(type, element.values())
        and not names_field(element)
    )


def _placed(place: str, named: str | None, element: object) -> Iterator[Named]:
    yield place, named or None, element
    if named and isinstance(element, dict):
        for within in place, named:  # its own arrays are reached by both
            yield from named_elements(element, f"{within}/", f"{named}/")


def named_elements(fields: Message, place: str = "", label: str = "") -> Iterator[Named]:
    if key := names_field(fields):
        yield from _beside(_unique(fields[key]), fields, place, label, "")
        return
    for field, value in fields.items():
        if isinstance(value, dict):
            yield from named_elements(value, f"{place}{field}/", f"{label}{field}/")
        elif isinstance(value, list) and value and isinstance(value[0], dict):
            names = [_identity(element) for element in value]
            for k, name in enumerate(_unique(names) if any(names) else ()):
                yield from _placed(
                    f"{place}{field}/{k}", name and f"{label}{field}/{name}", value[k]
                )


class Places:
    """Which places in each topic's arrays have held more than one thing."""

    def __init__(self) -> None:
        self._holder: dict[tuple[str, str], str | None] = {}
        self.mixed: set[tuple[str, str]] = set()

    def by_name(self, topic: str, message: Message) -> Message:
        """The message, with its named elements under their names too."""
        named = {}
        for place, name, value in named_elements(message):
            if self._holder.setdefault((topic, place), name) != name:
                self.mixed.add((topic, place))
            if name is not None:
                named[name] = value
        return message | named if named else message

    def is_mixed(self, topic: str, field: str) -> bool:
        steps = field.split("/") if self.mixed else []
        return any((topic, "/".join(steps[:k])) in self.mixed for k in range(2, len(steps) + 1))

    def notes(self) -> Iterable[str]:
        for topic in sorted({topic for topic, _ in self.mixed}):
            yield f"{topic or 'the log'} changes the order in its arrays, so they go by name only"
