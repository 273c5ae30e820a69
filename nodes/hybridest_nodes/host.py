"""A node with its bookkeeping. The live runner and replay drive the same object."""

import math
from collections import Counter
from collections.abc import Iterator

from hybridest.errors import InputError
from hybridest_nodes.node import Fatal, Message, Node, Outputs
from hybridest_nodes.stamps import Stamps


def field_at(message: Message, path: str) -> object:
    """The field named `path`, or the nested one at a/b/c, or None."""
    if path in message:
        return message[path]
    found: object = message
    for key in path.split("/"):
        if isinstance(found, list) and key.isdecimal() and int(key) < len(found):
            found = found[int(key)]
        else:
            found = found.get(key) if isinstance(found, dict) else None
    return found


class Host:
    def __init__(self, node: Node) -> None:
        self.node, self.name, self.settings = node, node.context.name, node.settings
        self.received = self.lost = 0
        self.rejected, self.last_rejection = Counter[str](), ""
        self.timestamp = 0.0
        self._sent: dict[str, int] = {}
        self._expected: dict[str, int] = {}
        self._map = dict(self.settings.map)
        judged = node.replayed and node.stamps != "own"
        self._stamps = Stamps(node.stamps == "confirmed") if judged else None

    def reject(self, reason: str, detail: object) -> None:
        self.rejected[reason] += 1
        self.last_rejection = str(detail)[:300]

    def refuse(self, reason: str, detail: object) -> None:
        """Counts a message that could not even be decoded."""
        self.received += 1
        self.reject(reason, detail)

    def skip(self, topic: str) -> None:
        """A message was dropped on purpose, so the gap in `seq` that it leaves is no loss."""
        if topic in self._expected:
            self._expected[topic] += 1

    def handle(self, topic: str, message: Message) -> Iterator[tuple[str, Message]]:
        """Yields what the node publishes. Whatever a message does to the node, it is only
        counted."""
        self.received += 1
        t, seq = message.get("timestamp"), message.get("seq")
        if type(seq) is int and (topic in self._expected or len(self._expected) < 10_000):
            self.lost += max(seq - self._expected.get(topic, seq), 0)
            self._expected[topic] = seq + 1
        if type(t) not in (float, int) or not abs(t) < math.inf:  # type: ignore[arg-type]
            self.reject("timestamp", "timestamp must be a finite number of seconds")
            return
        if self._map:
            found = {name: field_at(message, path) for name, path in self._map.items()}
            message = message | {name: value for name, value in found.items() if value is not None}
        if self._stamps is None:
            yield from self._step(topic, message)
        else:
            for passed in self._stamps.take(topic, message):
                yield from self._step(*passed)

    def _step(
        self, topic: str, message: Message, on_new_clock: bool = False
    ) -> Iterator[tuple[str, Message]]:
        self.timestamp = message["timestamp"]
        try:
            if on_new_clock:
                self.node.new_clock()
            for output, payload in self.node.step(topic, message):
                yield self.stamp(output, payload)
        except Fatal:
            raise
        except InputError as error:
            self.reject("value", error)
        except Exception as error:
            self.reject("error", f"{type(error).__name__}: {error}")

    def stamp(self, output: str, payload: Message) -> tuple[str, Message]:
        """An output that starts with "/" is a whole topic, not one under the node's name."""
        topic = output[1:] if output[0] == "/" else f"{self.name}/{output}"
        payload["seq"] = self._sent[topic] = self._sent.get(topic, -1) + 1
        if "timestamp" not in payload:
            payload["timestamp"] = self.timestamp
        return topic, payload

    def finish(self) -> Outputs:
        for passed in self._stamps.finish() if self._stamps else ():
            yield from self._step(*passed)
        for output, payload in self.node.finish():
            yield self.stamp(output, payload)

    @property
    def topics(self) -> list[str]:
        """All that it has published on, or may, with the status last."""
        topics = {f"{self.name}/{output}" for output in self.node.outputs} | set(self._sent)
        return sorted(topics, key=lambda topic: (topic == f"{self.name}/status", topic))

    def status(self) -> Message:
        counts = {
            "received": self.received,
            "rejected": dict(self.rejected),
            "late": 0,
            "lost": self.lost,
        }
        return (
            counts
            | {
                "published": sum(self._sent.values()) + len(self._sent),
                "last_rejection": self.last_rejection,
            }
            | (self._stamps.status() if self._stamps else {})
            | self.node.status()
        )

    def checkpoint(self) -> Message:
        counts = {"received": self.received, "lost": self.lost, "rejected": dict(self.rejected)}
        return counts | {
            "sent": self._sent,
            "expected": self._expected,
            "stamps": self._stamps.save() if self._stamps else None,
            "node": self.node.checkpoint(),
        }

    def restore(self, state: Message) -> None:
        if state["node"] is not None:
            self.node.restore(state["node"])
        self.received, self.lost, self.rejected = (
            state["received"],
            state["lost"],
            Counter(state["rejected"]),
        )
        self._sent, self._expected = state["sent"], state["expected"]
        if self._stamps and state.get("stamps"):
            self._stamps.load(state["stamps"])

    def close(self) -> None:
        self.node.close()
