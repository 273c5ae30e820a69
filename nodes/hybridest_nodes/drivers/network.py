"""A launch file's nodes in one process, with their answers passed from one to the next."""

from collections import deque
from collections.abc import Collection, Sequence

from hybridest_nodes.drivers.acting import Packed, act, packed
from hybridest_nodes.drivers.following import Follower
from hybridest_nodes.drivers.output import Output
from hybridest_nodes.host import Host
from hybridest_nodes.launch_file import Launch
from hybridest_nodes.message import Message
from hybridest_nodes.tables.rows import Rows
from hybridest_nodes.topics import JOURNAL, any_matches
from hybridest_nodes.wire.encoding import unpack

ROWS_BETWEEN_OFFERS = 8


class Network:
    """Answers go through the wire's encoding, so a node gets what it would have got live."""

    def __init__(
        self,
        launch: Launch,
        hosts: dict[str, Host],
        followers: dict[str, Follower],
        fed: Collection[str],
        output: Output,
    ) -> None:
        self._launch, self._hosts, self._followers, self._output = launch, hosts, followers, output
        self._listeners: dict[str, list[str]] = {}
        self._active = {*fed, *followers}  # the nodes that anything reaches
        for name in hosts:
            self._active |= {name} if self._active & {*launch.upstream(name)} else set()
        self._departed: set[str] = set()

    def host(self, name: str) -> Host:
        return self._followers[name].host if name in self._followers else self._hosts[name]

    def _listening_to(self, topic: str) -> list[str]:
        if topic not in self._listeners:
            inputs = self._launch.inputs
            self._listeners[topic] = [n for n in self._hosts if any_matches(inputs[n], topic)]
        return self._listeners[topic]

    def feed(self, topics: Sequence[str], message: Message) -> None:
        """A message from the log. A node that listens to several of the topics gets it once."""
        served = set(self._followers)
        for topic in topics:
            for name in self._listening_to(topic):
                if name not in served:
                    served.add(name)
                    host = self._hosts[name]
                    self._spread(packed(host, host.handle(topic, message)))

    def feed_rows(self, topics: Sequence[str], rows: Rows) -> None:
        """As `feed` for each. A node that is alone with the log may take many at once."""
        host = self._lone_host(topics)
        table = rows.numbers(host.node.columns()) if host else None
        count, done = len(rows.messages if table is None else table), 0
        while done < count:
            if host and table is not None and (answers := host.handle_rows(table[done:])):
                self._output.write_rows(answers)
                done += answers.rows
            else:
                for message in rows.messages[done : done + ROWS_BETWEEN_OFFERS]:
                    self.feed(topics, message)
                done += ROWS_BETWEEN_OFFERS

    def _lone_host(self, topics: Sequence[str]) -> Host | None:
        if len(names := {name for topic in topics for name in self._listening_to(topic)}) != 1:
            return None
        host = self._hosts[names.pop()]
        return None if host.settings.map or any(map(self._listening_to, host.topics)) else host

    def follow(self, topic: str, message: Message) -> None:
        """Any message of a recording."""
        if follower := self._followers.get(self._launch.publisher(topic) or ""):
            if topic.startswith(JOURNAL):
                follower.read(message)
                self._catch_up()
            elif not topic.endswith("/status"):
                follower.heard(topic)

    def finish(self) -> None:
        for name in self._hosts:
            if follower := self._followers.get(name):
                follower.whole = True
                self._catch_up()
                follower.gives_up = True
                self._catch_up()
            if not (follower and follower.ended):
                self._spread(act(self.host(name), {"what": "ended"}))

    def _maker_of(self, topic: str) -> Follower | bool:
        name = self._launch.publisher(topic)
        if name not in self._active or topic == f"{name}/status":
            return False
        follower = self._followers.get(name)
        return follower if follower and not follower.departed else True

    def _catch_up(self) -> None:
        moving = True
        while moving:
            moving = False
            for name, follower in self._followers.items():
                while (outputs := follower.advance(self._maker_of)) is not None:
                    moving = len(self._followers) > 1
                    if follower.departed and name not in self._departed:
                        self._depart(name)
                    self._spread(outputs)

    def _depart(self, name: str) -> None:
        self._departed.add(name)
        for follower in self._followers.values():
            for topic, payload in follower.withdraw(name):
                self._spread(act(follower.host, _taken(topic, payload)))

    def _spread(self, outputs: Packed) -> None:
        pending = deque(outputs)
        while pending:
            topic, payload = pending.popleft()
            self._output.write(topic, message := unpack(payload))
            for name in self._listening_to(topic):
                follower = self._followers.get(name)
                if not follower or (maker := self._maker_of(topic)) is True:
                    pending.extend(act(self.host(name), _taken(topic, payload)))
                elif maker:
                    follower.offer(topic, message["seq"], payload)


def _taken(topic: str, payload: bytes) -> Message:
    return {"what": "taken", "input": topic, "publisher": 0, "payload": payload}
