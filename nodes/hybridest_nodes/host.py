"""A node with its bookkeeping. The live runner and replay drive the same object."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from hybridest.errors import InputError
from hybridest_nodes.message import Malformed, Message
from hybridest_nodes.node import Fatal, Node, Outputs, Roles, RowAnswers, common_key, roles_of
from hybridest_nodes.shapes import Shape
from hybridest_nodes.stamps import Stamps
from hybridest_nodes.tally import Tally
from hybridest_nodes.timestamps import epoch_unit
from hybridest_nodes.topics import any_matches

if TYPE_CHECKING:
    from hybridest.arrays import Matrix

# While a message is with the node, the number that its first answer will have, from 1. Numbering
# that answer is then all it takes to mark it answered, so no kill comes between the two.
UNANSWERED = "unanswered"


def shape_for(node: Node) -> Shape:
    settings, units = node.settings, common_key(node.settings, "time_unit")
    if isinstance(units, str):
        units = {} if units == "s" else dict.fromkeys(settings.input, units)
    needed = (*node.columns(), *roles_of(node).other_fields)
    return Shape(settings.map, units, settings.input, needed)


def _printable(detail: object) -> str:
    return str(detail)[:300].encode(errors="backslashreplace").decode()


class Host:
    def __init__(self, node: Node) -> None:
        self.node, self.name, self.settings = node, node.context.name, node.settings
        self.roles: Roles = roles_of(node)
        self.tally, self.shape = Tally(), shape_for(node)
        self.last_rejection = self.last_ignored = ""
        self.timestamp, self.stamped = 0.0, False
        self.answers = 0
        """How many messages it has published, statuses aside."""
        self.rejections = 0
        """Since this process began."""
        self.has_state = False
        """Whether the node put anything in its latest checkpoint."""
        judged = node.replayed and node.stamps != "own"
        self._stamps = Stamps(node.stamps == "confirmed") if judged else None

    @property
    def received(self) -> int:
        return self.tally["received"]

    @property
    def lost(self) -> int:
        return self.tally["lost"]

    @property
    def rejected(self) -> Counter[str]:
        return Counter(self.tally.group("rejected"))

    def reject(self, reason: str, detail: object) -> None:
        self.tally.add(f"rejected {reason}")
        self.rejections, self.last_rejection = self.rejections + 1, _printable(detail)

    def refuse(self, reason: str, detail: object, topic: str = "", publisher: int = 0) -> None:
        """Counts a message that could not even be decoded."""
        self.tally.add("received")
        self.tally.follow(_stream(topic, publisher), None)
        self.reject(reason, detail)

    def ignore(self, reason: str, detail: object) -> None:
        """Counts what came, but was not meant for this node."""
        self.tally.add(f"ignored {reason}")
        self.last_ignored = _printable(detail)

    def skip(self, why: str, topic: str, publisher: int = 0) -> None:
        """A message is "dropped" or "abandoned", so the gap in `seq` that it leaves is no loss."""
        self.tally.add(why)
        self.tally.follow(_stream(topic, publisher), None)

    def is_command(self, topic: str) -> bool:
        return bool(self.roles.command_topics) and any_matches(self.roles.command_topics, topic)

    def handle(
        self, topic: str, message: Message, publisher: int = 0
    ) -> Iterator[tuple[str, Message]]:
        """Yields what the node publishes. Whatever a message does to the node, it is only
        counted."""
        yield from self._handle(topic, message, publisher)
        self.tally.mirror(UNANSWERED, 0)

    def _handle(self, topic: str, message: Message, publisher: int) -> Outputs:
        shape, command = self.shape, self.is_command(topic)
        try:
            try:
                if not command:
                    message = shape.fields(topic, message)
            finally:
                # Until it is followed, a kill leaves it to be counted as lost.
                self.tally.follow(_stream(topic, publisher), message.get("seq"))
                self.tally.mirror(UNANSWERED, self.answers + 1)
                self.tally.add("received")
            if self.roles.verbatim:
                return self._run(self.node.step, topic, message)
            if command and shape.stamp_of(topic, message) is None:
                message = message | {"timestamp": None}
            else:
                t = shape.seconds(topic, message)
                message = message if t is message.get("timestamp") else message | {"timestamp": t}
        except Malformed as fault:
            self.reject(fault.reason, fault)
            return ()
        if command:
            return self._run(self.roles.command, message)
        if self._stamps is None:
            return self._step(topic, message)
        passed = self._stamps.take(topic, message, publisher)
        return (output for one in passed for output in self._step(*one))

    def handle_rows(self, table: "Matrix") -> RowAnswers | None:
        """As `handle` for the first rows, if the node can take them at once."""
        import numpy as np

        if not (answers := self.roles.step_rows(table)):
            return None
        rows, each = answers.rows, [self.stamp(*one) for one in answers.each]
        self.tally.add("received", rows)
        self.timestamp, self.answers = (
            float(table[rows - 1, 0]),
            self.answers + len(each) * (rows - 1),
        )
        for topic, messages in each:
            messages["seq"] += np.arange(rows)
            self.tally.add("sent " + topic, rows - 1)
        return RowAnswers(
            rows, each, [(row, *self.stamp(name, one)) for row, name, one in answers.others]
        )

    def _step(
        self, topic: str, message: Message, on_new_clock: bool = False
    ) -> Iterator[tuple[str, Message]]:
        self.timestamp, self.stamped = message["timestamp"], True
        return self._run(self._on_new_clock if on_new_clock else self.node.step, topic, message)

    def _on_new_clock(self, topic: str, message: Message) -> Outputs:
        self.node.new_clock()
        return self.node.step(topic, message)

    def _run(self, work: Callable[..., Outputs], *given: object) -> Iterator[tuple[str, Message]]:
        try:
            for output, payload in work(*given):
                yield self.stamp(output, payload)
        except Fatal:
            raise
        except Malformed as fault:
            self.reject(fault.reason, fault)
        except InputError as error:
            self.reject("value", error)
        except Exception as error:
            self.reject("error", f"{type(error).__name__}: {error}")

    def wake(self, cause: Message) -> Outputs:
        return [self.stamp(*output) for output in self.roles.on_wake(cause)]

    def stamp(self, output: str, payload: Message) -> tuple[str, Message]:
        """An output that starts with "/" is a whole topic, not one under the node's name."""
        topic = output[1:] if output[0] == "/" else f"{self.name}/{output}"
        key = "sent " + topic
        seq = payload["seq"] = self.tally.get(key, -1) + 1
        self.tally.put(key, seq)
        self.answers += output != "status"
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
        topics = {f"{self.name}/{output}" for output in self.node.outputs}
        topics |= self.tally.group("sent").keys()
        return sorted(topics, key=lambda topic: (topic == f"{self.name}/status", topic))

    def status(self) -> Message:
        counts = self.tally.save()
        status = (
            {name: counts[name] for name in ("received", "rejected", "ignored")}
            | {"late": 0}
            | {name: counts[name] for name in ("lost", "dropped", "abandoned")}
            | {
                "published": sum(counts["sent"].values()) + len(counts["sent"]),
                "last_rejection": self.last_rejection,
                "last_ignored": self.last_ignored,
                "matched": [f"{field} as {name}" for name, field in self.shape.matched.items()],
                "stamped": self.stamped,
            }
            | (self._stamps.status() if self._stamps else {})
            | self.node.status()
        )
        unit = epoch_unit(status.get("timestamp", self.timestamp)) if self.node.replayed else None
        if unit and isinstance(earlier := status.get("warnings", []), list):
            advice = f'the stamps look like {unit} since 1970. If so, say time_unit = "{unit}"'
            status["warnings"] = [*earlier, advice]
        return status

    def checkpoint(self) -> Message:
        state = self.node.checkpoint()
        self.has_state = state is not None
        return self.tally.save() | {
            "timestamp": self.timestamp if self.stamped else None,
            "last_rejection": self.last_rejection,
            "shape": self.shape.save(),
            "stamps": self._stamps.save() if self._stamps else None,
            "node": state,
        }

    def restore(self, state: Message) -> None:
        if state["node"] is not None:
            self.node.restore(state["node"])
        self.tally.load(state)
        self.recount()
        if state.get("timestamp") is not None:
            self.timestamp, self.stamped = state["timestamp"], True
        self.last_rejection = state.get("last_rejection", "")
        if "shape" in state:
            self.shape.load(state["shape"])
        if self._stamps and state.get("stamps"):
            self._stamps.load(state["stamps"])

    def recount(self) -> None:
        """After the tally has been replaced."""
        sent = self.tally.group("sent")
        sent.pop(f"{self.name}/status", None)
        self.answers = sum(sent.values()) + len(sent)

    def close(self) -> None:
        self.node.close()


def _stream(topic: str, publisher: int) -> str:
    """Two publishers of one topic each count for themselves."""
    return f"{topic} {publisher}" if publisher else topic
