"""One JSON schema for all of a topic's messages, in the part of the language that Lichtblick reads.

There a field has exactly one type, which is not null, and an array's items are not arrays.
JavaScript indexes an array as it does an object, so such an item is described as an object with
the fields "0", "1" and so on.
"""

import json
from typing import Any

from hybridest import limits

MOST_INDICES = 64  # that are named along one path, which keeps a large matrix's schema small
MOST_DEPTH = 4 * limits.MESSAGE_DEPTH  # a node's output may nest more deeply than an input
_MOST_LAYOUTS = 64
_NAMES = {dict: "object", list: "array", str: "string", bool: "boolean", type(None): "null"}
_NUMBERS = frozenset((float, int))


def _type_name(value: object) -> str:
    return _NAMES.get(type(value)) or ("string" if isinstance(value, str) else "number")


class Shape:
    """All that has been seen at one place in a topic's messages."""

    def __init__(self, depth: int = 0) -> None:
        self._depth = depth
        self._types, self._fields = set[str](), dict[str, Shape]()
        self._items: Shape | None = None
        self._length = 0
        # From the keys and types of a map that has been seen, to the keys of its maps and lists.
        self._layouts: dict[tuple[object, ...], list[str]] = {}

    def widen(self, value: Any) -> bool:
        """Takes a value in JSON's own types, and says whether anything in it was new."""
        name = _type_name(value)
        if new := name not in self._types:
            self._types.add(name)
        if self._depth > MOST_DEPTH:
            return new
        if name == "object":
            return self._widen_fields(value) or new
        return (name == "array" and self._widen_items(value)) or new

    def _widen_fields(self, fields: dict[str, Any]) -> bool:
        layout, new = (*fields, *map(type, fields.values())), False
        if (keys := self._layouts.get(layout)) is None:
            keys = list(fields)
            self._fields |= {key: Shape(self._depth + 1) for key in keys if key not in self._fields}
            if len(self._layouts) == _MOST_LAYOUTS:
                self._layouts.clear()
            self._layouts[layout] = [key for key in keys if type(fields[key]) in (dict, list)]
        for key in keys:
            new |= self._fields[key].widen(fields[key])
        return new

    def _widen_items(self, items: list[Any]) -> bool:
        if new := self._length < (length := min(len(items), MOST_INDICES)):
            self._length = length
        self._items = self._items or Shape(self._depth + 1)
        for item in items[:1] if _NUMBERS.issuperset(map(type, items)) else items:
            new |= self._items.widen(item)
        return new

    def schema(self) -> bytes:
        return json.dumps(self._as_object(MOST_INDICES), separators=(",", ":")).encode()

    def _as_object(self, indices: int) -> dict[str, Any]:
        properties = {}
        if self._items and (count := min(self._length, indices)):
            item = self._items._as_field(indices // count)
            properties = dict.fromkeys(map(str, range(count)), item)
        properties |= {key: shape._as_field(indices) for key, shape in self._fields.items()}
        return {"type": "object", "properties": properties}

    def _as_field(self, indices: int) -> dict[str, Any]:
        if "object" in self._types:
            return self._as_object(indices)
        if self._items is None:
            return self._as_scalar()
        if self._items._types.isdisjoint(("object", "array")):
            return {"type": "array", "items": self._items._as_scalar()}
        item = self._items._as_object(indices)
        # Lichtblick looks for an item's own objects without asking whether the item is null.
        if "null" in self._items._types and any(
            one.get("items", one)["type"] == "object" for one in item["properties"].values()
        ):
            return self._as_object(indices)
        return {"type": "array", "items": item}

    def _as_scalar(self) -> dict[str, Any]:
        """A field that has only been null is most likely a number that was NaN."""
        seen = (name for name in ("number", "string", "boolean") if name in self._types)
        return {"type": next(seen, "number")}
