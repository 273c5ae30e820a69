"""A node's counts of messages."""

from collections.abc import Callable, Mapping

from hybridest_nodes.message import Message

# So that a flood of new topics cannot take all memory.
MOST_COUNTS = 20_000
# A number further back than this is a publisher that has started again.
MOST_OVERTAKEN = 64
TOTALS = ("received", "lost", "dropped", "abandoned", "produced")
GROUPS = ("rejected", "ignored", "sent", "expected")


class Tally(dict[str, int]):
    """Keys are one of TOTALS, or one of GROUPS, a space and a name."""

    def __init__(self) -> None:
        super().__init__(dict.fromkeys(TOTALS, 0))
        self.mirror: Callable[[str, int], None] = lambda key, value: None
        """Told of each change, to keep it where a kill does not reach."""
        self._missing: dict[str, range] = {}

    def put(self, key: str, value: int) -> None:
        self[key] = value
        self.mirror(key, value)

    def add(self, key: str, more: int = 1) -> None:
        value = self[key] = self.get(key, 0) + more
        self.mirror(key, value)

    def group(self, name: str) -> dict[str, int]:
        prefix = f"{name} "
        return {key[len(prefix) :]: n for key, n in self.items() if key.startswith(prefix)}

    def follow(self, stream: str, seq: object) -> None:
        """Counts the gaps in a publisher's `seq` as lost. A message whose number is not known may
        have had the next, and it is counted already."""
        key = "expected " + stream
        expected = self.get(key)
        if type(seq) is not int or abs(seq) >= 2**62:
            if expected is not None:
                self.put(key, expected + 1)
        elif seq == expected or (expected is None and len(self) < MOST_COUNTS):
            self.put(key, seq + 1)
        elif seq in self._missing.get(stream, ()):  # it was overtaken
            self._missing[stream] = range(seq + 1, self._missing[stream].stop)
            self.add("lost", -1)
        elif expected is not None:
            self._missing[stream] = range(max(expected, seq - MOST_OVERTAKEN), seq)
            self.add("lost", min(max(seq - expected, 0), 2**62 - self["lost"]))
            self.put(key, seq + 1)

    def save(self) -> Message:
        return {name: self[name] for name in TOTALS} | {name: self.group(name) for name in GROUPS}

    def load(self, saved: Mapping[str, object]) -> None:
        self.clear()
        for name in TOTALS:
            self[name] = int(saved.get(name, 0))  # type: ignore[call-overload]
        for name in GROUPS:
            group: Mapping[str, int] = saved.get(name, {})  # type: ignore[assignment]
            self.update({f"{name} {key}": int(n) for key, n in group.items()})
