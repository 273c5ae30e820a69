"""Replaying nodes from their journals, so that each takes what it took live, in that order.

What a node took from another replayed node is that node's replayed answer with the same `seq`. Once
that node has departed from the live run, as under changed settings, its numbers mean something
else, and its answers are passed on as they come.
"""

from collections import Counter, deque
from collections.abc import Callable, Collection
from contextlib import suppress
from itertools import count

from hybridest.errors import InputError
from hybridest_nodes.drivers.acting import Packed, act
from hybridest_nodes.drivers.checkpoints import restore_checkpoint
from hybridest_nodes.host import Host
from hybridest_nodes.message import Malformed, Message
from hybridest_nodes.recordings.journal import ARRIVALS, is_entry, message_of
from hybridest_nodes.wire.encoding import unpack


class Follower:
    """An entry waits for the next, which tells whether the node lived through it."""

    def __init__(
        self,
        host: Host,
        rebuild: Callable[[], Host],
        recorded_topics: Collection[str],
        notes: dict[str, None],
    ) -> None:
        self.host, self._rebuild, self._notes = host, rebuild, notes
        self._recorded_topics = recorded_topics
        self._entries: deque[tuple[Message, Counter[str]]] = deque()
        self._offered: dict[str, deque[tuple[int, int, bytes]]] = {}  # seq, turn, payload
        self._turns = count()
        self._parts: list[bytes] = []
        self._next_seq: int | None = None
        self._in_step = False
        self.departed = self.ended = self.whole = False
        """`whole` says that no more entries will come."""
        self.gives_up = False
        """Set when nothing else can move: it takes the recorded message instead of waiting."""

    def _note(self, text: str) -> None:
        self._notes[f"node {self.host.name} {text}"] = None

    def read(self, entry: Message) -> None:
        if not is_entry(entry):
            self._note("has damaged entries in its journal, which are left out")
            return
        is_start = entry["what"] == "start"
        if self._next_seq not in (None, entry["seq"]) and not self._begins_a_process(entry):
            self._in_step = False
            self._note("took more than the recorder heard of, so its replay is not the live run")
        self._next_seq = entry["seq"] + 1
        if entry["what"] == "part":
            self._parts.append(entry["payload"])
            return
        parts, self._parts = self._parts, []
        if (needed := entry.get("parts", 0)) > len(parts):
            return
        if needed:
            entry["payload"] = b"".join([*parts[-needed:], entry["payload"]])
        if is_start:
            entry["fresh"] = self._begins_a_process(entry)
            if self._in_step and not entry["fresh"]:
                return  # another recorder joined
            self._in_step = True
        if self._entries or is_start:
            self._entries.append((entry, Counter()))

    @staticmethod
    def _begins_a_process(entry: Message) -> bool:
        return entry["seq"] == entry.get("parts", 0) and entry["what"] in ("start", "part")

    def heard(self, topic: str) -> None:
        """The recording has an answer that the node gave live."""
        if self._entries:
            self._entries[-1][1][topic] += 1
        else:
            self._note("was running before the recording began. Its first answers are not replayed")

    def offer(self, topic: str, seq: int, payload: bytes) -> None:
        self._offered.setdefault(topic, deque()).append((seq, next(self._turns), payload))

    def withdraw(self, maker: str) -> list[tuple[str, bytes]]:
        """What was offered by a node that has since departed, in the order that it came."""
        topics = [topic for topic in self._offered if topic.startswith(f"{maker}/")]
        offers = [(turn, t, payload) for t in topics for _, turn, payload in self._offered.pop(t)]
        return [(topic, payload) for _, topic, payload in sorted(offers)]

    def advance(self, maker_of: Callable[[str], "Follower | bool"]) -> Packed | None:
        """Acts on one entry; None if it cannot yet. `maker_of` gives a topic's follower, True if
        its messages are passed on as they come, or False if only the recording has them."""
        if len(self._entries) < 2 - self.whole:
            return None
        entry, heard = self._entries[0]
        if entry["what"] in ARRIVALS and (maker := maker_of(entry["input"])):
            if maker is True:
                self._entries.popleft()
                return iter(())
            if (taken := self._as_replayed(entry, maker)) is None:
                return None
            entry = taken
        self._entries.popleft()
        if entry["what"] == "start":
            self._start(entry)
            return iter(())
        if entry["answers"] != self.host.answers and not self.departed:
            self.departed = True
            self._note(f"departs from the live run by the stamp {self.host.timestamp:.6f}")
        self.ended = entry["what"] == "ended"
        following = self._entries[0][0] if self._entries else {}
        if not following.get("fresh"):
            return act(self.host, entry)
        # It may have died of this entry, so only answers that were heard show it to be safe.
        return self._as_far_as(heard, act(self.host, entry)) if heard else iter(())

    def _as_far_as(self, heard: Counter[str], outputs: Packed) -> Packed:
        for topic, payload in outputs:
            if heard[topic] > 0 or topic not in self._recorded_topics:
                yield topic, payload
            heard[topic] -= 1
            if max(heard.values()) <= 0:
                return

    def _as_replayed(self, entry: Message, maker: "Follower") -> Message | None:
        seq = None
        with suppress(Malformed):
            seq = message_of(entry).get("seq")
        topic = entry["input"]
        if type(seq) is not int:
            return entry
        offered = self._offered.setdefault(topic, deque())
        while offered and offered[0][0] < seq:
            offered.popleft()
        if offered and offered[0][0] == seq:
            return {k: v for k, v in entry.items() if k != "message"} | {
                "payload": offered.popleft()[2]
            }
        passed = maker.host.tally.get(f"sent {topic}", -1) >= seq
        return entry if passed or self.gives_up or maker.is_done else None

    @property
    def is_done(self) -> bool:
        return self.whole and not self._entries

    def _start(self, entry: Message) -> None:
        if self.host.received or self.host.answers:
            self.host = self._rebuild()
        if "payload" not in entry:
            return
        try:
            content = restore_checkpoint(entry["payload"], self.host)
        except InputError as error:
            self._note(f"starts afresh where the live one went on from a checkpoint: {error}")
            self.host.tally.load(unpack(entry["payload"])["state"])
            self.host.recount()
            return
        if content["state"]["node"] is not None:
            self._note("goes on from the live one's state where that was restarted or joined")
        else:
            self._note(
                "keeps no checkpoint, so it starts afresh at a restart, or where recording began"
            )
