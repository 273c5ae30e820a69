"""Driving one node from sockets and the clock.

Start-up needs no coordinator. A node compiles, waits until its consumers have subscribed, and only
then subscribes to its own inputs; so when a source hears from its consumers, all are ready.
"""

import math
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path

import zmq

from hybridest.errors import located
from hybridest_nodes.drivers.acting import Packed, act, packed
from hybridest_nodes.drivers.checkpoints import packed_checkpoint
from hybridest_nodes.drivers.control import Control, on_stop_signals
from hybridest_nodes.drivers.links import publishers_of
from hybridest_nodes.drivers.recovery import Recovery
from hybridest_nodes.drivers.vitals import Vitals
from hybridest_nodes.garbage import collect_briefly
from hybridest_nodes.launch_file import Launch
from hybridest_nodes.node import Message, Source, common_key, digest
from hybridest_nodes.recordings.journal import in_parts
from hybridest_nodes.topics import END, JOURNAL
from hybridest_nodes.wire import addresses
from hybridest_nodes.wire.backlog import Arrival, Backlog
from hybridest_nodes.wire.encoding import pack
from hybridest_nodes.wire.inbox import Inbox
from hybridest_nodes.wire.outbox import HIGH_WATER_MARK, Outbox

TICK = 0.05
# For a node that stops alone: how long to wait for the nodes before it to finish.
STOP_PATIENCE = 2.0
# And for the last messages of one that has finished without ending its streams.
LAST_WORDS = 0.5
# Between two steps, so that a flood cannot starve the node.
MOST_READ = 5000
# With work in hand, the sockets are looked at this often. A recorder always waits for a batch.
READ_EVERY, RECORDER_NAP = 0.001, 0.01


class Runner:
    def __init__(self, launch: Launch, name: str, folder: Path, control: Control) -> None:
        self._launch, self._folder, self._control = launch, folder, control
        host = self._host = launch.host(name)
        settings = host.settings
        self._backlog = Backlog(settings.backlog, settings.max_delay, launch.lossless(name))
        private = None if control.restarts is None else folder / f"{name}.checkpoint"
        self._recovery = Recovery(
            host, launch.folder / settings.checkpoint if settings.checkpoint else private
        )
        self._open = set(launch.awaited[name])
        self._closes_at: dict[str, float] = {}
        self._journaled = host.node.replayed and not isinstance(host.node, Source)
        self._journal_topic, self._entries, self._journal_requests = JOURNAL + name, 0, 0
        self._next_tick = self._next_read = self._next_status = 0.0
        self._stopping = False

    def run(self) -> Message:
        """Returns the final status."""
        host, launch = self._host, self._launch
        with ExitStack() as stack, located(f"node {host.name}"):
            context = zmq.Context()
            stack.callback(context.term)
            bind = host.settings.bind or addresses.private_address(self._folder, host.name)
            self._outbox = stack.enter_context(closing(Outbox(context, bind, launch.keys)))
            self._inbox = Inbox(context, host.name, launch.keys, host.ignore)
            for close in host.close, self._recovery.close, self._inbox.close:
                stack.callback(close)
            host.node.start()
            self._recovery.resume()
            if not self._recovery.produced_since:  # or else its state is behind its counts
                self._recovery.save()
            collect_briefly()
            self._connect()
            self._vitals = Vitals(host, launch.sample_inputs(host.name))
            self._start_journal()
            if isinstance(host.node, Source):
                self._produce(host.node)
            else:
                self._consume()
            return self._finish()

    def _connect(self) -> None:
        """A publisher that may be waiting for this node, as in a loop, is listened to first."""
        host, later = self._host, []
        for number, publisher in enumerate(publishers_of(self._launch, host.name, self._folder)):
            if isinstance(host.node, Source) or all(map(host.is_command, publisher.topics)):
                self._inbox.connect(publisher, number)
            else:
                later.append((publisher, number))
        self._await_consumers()
        for publisher, number in later:
            self._inbox.connect(publisher, number)

    def _await_consumers(self) -> None:
        needed = set(self._launch.downstream(self._host.name))
        outbox, control = self._outbox, self._control
        while not control.stopping and (
            needed - outbox.ready - control.finished or outbox.subscriptions < control.subscribers
        ):
            outbox.greet(int(TICK * 1000))
        while control.subscribers and outbox.greet(int(TICK * 1000)):
            pass  # an outside subscriber does not say which of its subscriptions is the last

    def _produce(self, source: Source) -> None:
        host, speed, began, latest = self._host, source.settings.speed, None, 0.0
        repeated = self._recovery.produced_since * host.roles.repeatable
        for item in source.stream():
            if repeated:
                repeated -= isinstance(item, tuple)
                continue
            if isinstance(item, tuple):
                host.tally.add("produced")
                topic, message = host.stamp(*item)
                host.timestamp, host.stamped = message["timestamp"], True
                self._outbox.send(topic, pack(message))
                continue
            if speed and (began is None or item < latest - 1):  # the log's clock was set back
                began = time.perf_counter() - item / speed
            latest, due = item, (began or 0) + item / speed if speed else 0
            while not self._control.stopping:
                self._work(min(max(due - time.perf_counter(), 0), TICK))
                if time.perf_counter() >= due:
                    break
            if self._control.stopping:
                return

    def _consume(self) -> None:
        roles = self._host.roles
        while self._open:
            self._work(min(roles.wake_at - time.perf_counter(), TICK))
        self._read(2 * HIGH_WATER_MARK)
        while self._backlog:
            self._work(0)

    def _finish(self) -> Message:
        host = self._host
        if host.settings.checkpoint:
            self._recovery.save()
        self._tell_recorders(entry := {"what": "ended"})
        self._publish(act(host, entry))
        status = self._publish_status()
        for topic in host.topics:
            self._outbox.send(END + topic, pack({"timestamp": host.timestamp}))
        if host.settings.checkpoint:
            self._recovery.conclude()
        return status

    def _work(self, patience: float) -> None:
        """Handles at most one message, and whatever chores are due."""
        backlog, inbox = self._backlog, self._inbox
        if backlog:
            if time.perf_counter() >= self._next_read:
                self._read(MOST_READ if self._open else 0)
            self._take(backlog.pop())
        else:
            if self._host.roles.verbatim:
                time.sleep(RECORDER_NAP)
            for socket in inbox.wait(patience):
                if arrival := inbox.read(socket, time.perf_counter()):
                    self._take(arrival)
                self._read(MOST_READ if self._open else 0)
                break
        now = time.perf_counter()
        if now >= self._next_tick:
            self._tick(now)
        elif now >= self._host.roles.wake_at and not backlog:
            self._wake()

    def _read(self, most: int) -> None:
        backlog, inbox, now = self._backlog, self._inbox, time.perf_counter()
        for _ in range(most):
            if not (ready := inbox.wait(0)):
                break
            for socket in ready:
                if arrival := inbox.read(socket, now):
                    backlog.push(arrival)
            self._shed(now)
        self._shed(now)
        self._next_read = now + READ_EVERY

    def _shed(self, now: float) -> None:
        while self._backlog.overflowing(now):
            arrival = self._backlog.pop()
            self._take(arrival, "taken" if self._host.is_command(arrival[1]) else "dropped")

    def _take(self, arrival: Arrival, what: str = "taken") -> None:
        (arrived, topic, payload, publisher), host = arrival, self._host
        if topic.startswith(END):
            self._end(topic.removeprefix(END))
            return
        started, rejections = time.perf_counter(), host.rejections
        self._act({"what": what, "input": topic, "publisher": publisher, "payload": payload})
        if what == "taken":
            self._vitals.note(topic, arrived, host.rejections == rejections)
            self._vitals.step_times.append(time.perf_counter() - started)

    def _end(self, topic: str) -> None:
        host, was_open = self._host, bool(self._open)
        self._open.discard(topic)
        if topic.endswith("/status"):  # a node ends it last, so it stands for all of its topics
            self._open.discard(topic.removesuffix("status") + "*")
        staying = common_key(host.settings, "stay_up") and not self._control.stopping
        if was_open and not self._open and staying:
            self._open = {*self._launch.awaited[host.name]} & {
                *self._launch.outside_inputs(host.name)
            }
            if self._open and self._journaled:
                self._act({"what": "ended"})

    def _act(self, entry: Message) -> None:
        ledger = self._recovery.ledger
        if ledger and ledger.keeping:
            ledger.append(pack(entry))
        if self._outbox.journal_readers:
            self._tell_recorders(entry)
        self._publish(act(self._host, entry))
        if ledger:
            ledger.mark_done()

    def _tell_recorders(self, entry: Message) -> None:
        if self._journaled and self._outbox.journal_readers:
            for part in in_parts(entry):
                part = part | {"seq": self._entries, "answers": self._host.answers}
                self._outbox.send(self._journal_topic, pack(part))
                self._entries += 1

    def _start_journal(self) -> None:
        """For a recorder that has asked since the last time."""
        host, asked = self._host, self._outbox.journal_requests > self._journal_requests
        self._journal_requests = self._outbox.journal_requests
        if not (asked and self._journaled):
            return
        inputs = self._launch.inputs[host.name]
        start = {"what": "start", "kind": host.settings.kind, "inputs": inputs}
        start["settings"] = digest(host.settings)
        if self._recovery.resumed or host.received:
            try:
                start["payload"] = packed_checkpoint(host)
            except (TypeError, OverflowError):  # the status has this as its checkpoint_error
                return
        self._tell_recorders(start)

    def _publish(self, outputs: Packed) -> None:
        for topic, payload in outputs:
            self._outbox.send(topic, payload)

    def _wake(self) -> None:
        if (cause := self._host.roles.wake()) is not None:
            self._act({"what": "woke", "payload": pack(cause)})

    def _tick(self, now: float) -> None:
        host, control = self._host, self._control
        self._next_tick = now + TICK
        control.beat()
        self._publish(packed(host, (host.stamp(*output) for output in host.node.tick())))
        if host.roles.wake_at == math.inf or not self._backlog:
            self._wake()
        if control.duration is not None and now - self._vitals.started >= control.duration:
            control.stopping = True
        for reason, detail in self._inbox.mend(now):
            host.refuse(reason, detail)
        self._close_inputs(now)
        if control.abandoning:
            self._abandon()
        greeted = self._outbox.greet()
        self._start_journal()
        if greeted or now >= self._next_status or control.stopping != self._stopping:
            self._next_status, self._stopping = now + 1, control.stopping
            self._publish_status()
        self._recovery.save_if_due(now)

    def _close_inputs(self, now: float) -> None:
        """Those whose end may never come."""
        control = self._control
        for topic in list(self._open):
            publisher = self._launch.publisher(topic)
            if publisher in control.finished:
                self._closes_at.setdefault(topic, now + LAST_WORDS)
            elif control.stopping and not (publisher and control.together):
                self._closes_at.setdefault(topic, now + STOP_PATIENCE * bool(publisher))
            else:
                continue
            if now >= self._closes_at[topic]:
                self._open.remove(topic)

    def _abandon(self) -> None:
        while self._backlog:
            self._take(self._backlog.pop(), "abandoned")
            self._control.beat()

    def _publish_status(self) -> Message:
        status = self._vitals.status(self._open, self._inbox.refusals) | {
            "backlog": len(self._backlog),
            "stopping": self._control.stopping,
            "restarts": self._control.restarts or 0,
            "checkpoint_error": self._recovery.error,
        }
        topic, status = self._host.stamp("status", status)
        self._outbox.send(topic, pack(status))
        self._control.report(status)
        return status


def run_node(
    launch: Launch,
    name: str,
    *,
    subscribers: int = 0,
    duration: float | None = None,
    on_status: Callable[[Message], None] | None = None,
) -> Message:
    """Runs one node in this process until its stream ends, `duration` seconds pass, or Ctrl-C.

    It starts once it has this many `subscribers` from outside the file. Returns its last status.
    """
    launch.check_connected()
    control = Control(
        on_status or (lambda status: None), duration=duration, subscribers=subscribers
    )

    def stop() -> None:
        if control.abandoning:
            raise KeyboardInterrupt
        control.stopping, control.abandoning = True, control.stopping

    with ExitStack() as stack, on_stop_signals(stop):
        if len(launch.nodes) > 1:
            folder = addresses.shared_private_folder(launch.path)
        else:
            folder = stack.enter_context(addresses.new_private_folder())
        return Runner(launch, name, folder, control).run()
