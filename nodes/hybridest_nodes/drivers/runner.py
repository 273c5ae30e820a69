"""Driving one node from sockets and the clock.

Start-up needs no coordinator. A node compiles, waits until its consumers have subscribed, and only
then subscribes to its own inputs; so when a source hears from its consumers, all are ready.
"""

import gc
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import zmq

from hybridest.errors import InputError, located
from hybridest_nodes.drivers.checkpoints import load_checkpoint, save_checkpoint
from hybridest_nodes.launch_file import Launch
from hybridest_nodes.node import Message, Outputs, Source
from hybridest_nodes.wire import addresses, encoding
from hybridest_nodes.wire.backlog import Arrival, Backlog
from hybridest_nodes.wire.keys import read_public_key
from hybridest_nodes.wire.sockets import Inbox, Outbox, Publisher
from hybridest_nodes.wire.topics import END, matches

TICK = 0.05
# After a request to stop, how long to wait for the nodes upstream to finish.
STOP_PATIENCE = 2.0
# Between two steps, so that a flood cannot starve the node.
MOST_DRAINED = 5000


class Control:
    """How a running node is told things, and tells them. Safe to set from a signal handler."""

    def __init__(
        self, report: Callable[[Message], None] | None = None, duration: float | None = None
    ) -> None:
        self.stopping, self.duration = False, duration
        self.finished: set[str] = set()
        self.report = report or (lambda status: None)


def address_of(launch: Launch, name: str, folder: Path) -> str:
    settings = launch.nodes[name].settings
    return settings.address or addresses.to_connect(
        settings.bind or addresses.private_address(folder, name)
    )


def _publishers(launch: Launch, name: str, folder: Path) -> list[Publisher]:
    own_key, found = launch.keys.public if launch.keys else None, []
    for other in launch.upstream(name):
        topics = [topic for topic in launch.inputs[name] if launch.publisher(topic) == other]
        found.append(Publisher(address_of(launch, other, folder), topics, own_key))
    for address in launch.connects[name]:
        namers = [
            launch.nodes[name],
            *(node for node in launch.nodes.values() if address in node.settings.connect),
        ]
        file = next(
            (node.settings.server_key for node in namers if address in node.settings.connect), None
        )
        found.append(
            Publisher(
                address,
                launch.outside_inputs(name),
                read_public_key(launch.folder / file) if file else None,
            )
        )
    return found


class Runner:
    def __init__(
        self,
        launch: Launch,
        name: str,
        folder: Path,
        control: Control,
        restarts: int = 0,
        subscribers: int = 0,
    ) -> None:
        self._launch, self._folder, self._control, self._restarts = (
            launch,
            folder,
            control,
            restarts,
        )
        self._subscribers, self._host = subscribers, launch.host(name)
        settings = self._host.settings
        self._backlog = Backlog(settings.backlog, settings.max_delay, launch.lossless(name))
        self._checkpoint = (
            launch.folder / settings.checkpoint
            if settings.checkpoint
            else folder / f"{name}.checkpoint"
        )
        self._open = set(launch.inputs[name])
        self._last_heard: dict[str, float] = {}
        self._step_times: deque[float] = deque(maxlen=2000)
        self._dropped, self._checkpoint_error, self._give_up_at = 0, "", float("inf")
        self._next_tick = self._next_status = self._next_checkpoint = self._last_work = 0.0

    def run(self) -> Message:
        """Returns the final status."""
        host, launch = self._host, self._launch
        with ExitStack() as stack, located(f"node {host.name}"):
            context = zmq.Context()
            stack.callback(context.term)
            bind = host.settings.bind or addresses.private_address(self._folder, host.name)
            self._outbox = stack.enter_context(closing(Outbox(context, bind, launch.keys)))
            stack.callback(host.close)
            host.node.start()
            if self._checkpoint.exists() and (self._restarts or host.settings.checkpoint):
                load_checkpoint(self._checkpoint, host)
            gc.freeze()  # a full collection of what the imports left would stall a step
            is_source = isinstance(host.node, Source)
            if not is_source:
                self._await_consumers()
            publishers = _publishers(launch, host.name, self._folder)
            self._inbox = stack.enter_context(
                closing(Inbox(context, host.name, publishers, launch.keys))
            )
            if is_source:  # it may be part of a loop, so it listens first
                self._await_consumers()
            self._started = self._last_work = time.perf_counter()
            if isinstance(host.node, Source):
                self._produce(host.node)
            while not is_source and (self._open or self._backlog):
                self._work(TICK)
            if host.settings.checkpoint:
                self._save()
            self._publish(host.finish())
            status = self._publish_status()
            for topic in host.topics:
                self._outbox.send(END + topic, {"timestamp": host.timestamp})
            return status

    def _await_consumers(self) -> None:
        needed, outbox, control = (
            set(self._launch.downstream(self._host.name)),
            self._outbox,
            self._control,
        )
        while not control.stopping and (
            needed - outbox.ready - control.finished or outbox.subscriptions < self._subscribers
        ):
            outbox.greet(int(TICK * 1000))
        while self._subscribers and outbox.greet(int(TICK * 1000)):
            pass  # an outside subscriber does not say which of its subscriptions is the last

    def _produce(self, source: Source) -> None:
        speed, began, latest = source.settings.speed, None, 0.0
        for item in source.stream():
            if isinstance(item, tuple):
                topic, message = self._host.stamp(*item)
                self._host.timestamp = message["timestamp"]
                self._outbox.send(topic, message)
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

    def _work(self, patience: float) -> None:
        """Handles at most one message, and whatever chores are due."""
        backlog, inbox = self._backlog, self._inbox
        if backlog:
            self._drain()
            self._take(backlog.pop())
        else:
            for socket in inbox.wait(patience):
                now = time.perf_counter()
                topic, payload = inbox.read(socket)
                if topic is not None:
                    self._take((now, topic, payload))
                self._drain()
                break
        if time.perf_counter() >= self._next_tick:
            self._tick()

    def _drain(self) -> None:
        backlog, inbox, now = self._backlog, self._inbox, time.perf_counter()
        for _ in range(MOST_DRAINED if self._open else 0):
            if not (ready := inbox.wait(0)):
                break
            for socket in ready:
                topic, payload = inbox.read(socket)
                if topic is not None:
                    backlog.push((now, topic, payload))
            self._shed(now)
        self._shed(now)

    def _shed(self, now: float) -> None:
        while self._backlog.overflowing(now):
            _, topic, _ = arrival = self._backlog.pop()
            if topic.startswith(END):
                self._take(arrival)
            else:
                self._dropped += 1
                self._host.skip(topic)

    def _take(self, arrival: Arrival) -> None:
        arrived, topic, payload = arrival
        if len(self._last_heard) > 10_000:
            self._last_heard.clear()
        self._last_heard[topic], self._last_work = arrived, arrived
        if topic.startswith(END):
            ended = topic.removeprefix(END)
            # A node ends its status last, which stands for all of its topics.
            self._open -= {
                ended,
                *([ended.removesuffix("status") + "*"] if ended.endswith("/status") else []),
            }
            return
        started = time.perf_counter()
        try:
            self._publish(self._host.handle(topic, encoding.decode(payload)))
        except encoding.Malformed as fault:
            self._host.refuse(fault.reason, fault)
        except (TypeError, ValueError, OverflowError) as error:
            self._host.reject("error", f"cannot publish: {error}")
        self._step_times.append(time.perf_counter() - started)

    def _publish(self, outputs: Outputs) -> None:
        for topic, message in outputs:
            self._outbox.send(topic, message)

    def _tick(self) -> None:
        now, launch, control = time.perf_counter(), self._launch, self._control
        self._next_tick = now + TICK
        self._publish(self._host.stamp(*output) for output in self._host.node.tick())
        if control.duration is not None and now - self._started >= control.duration:
            control.stopping = True
        for _ in range(self._inbox.mend(now)):
            self._host.refuse("size", "a publisher sent a huge message or broke the protocol")
        if self._outbox.greet() or now >= self._next_status:
            self._next_status = now + 1
            self._publish_status()
        if now >= self._next_checkpoint:
            self._save()
            self._next_checkpoint = now + max(1, 50 * (time.perf_counter() - now))
        quiet = 0 if self._backlog else now - self._last_work
        for topic in list(self._open):
            publisher = launch.publisher(topic)
            if (control.stopping and publisher is None) or (
                publisher in control.finished and quiet > 0.5
            ):
                self._open.remove(topic)
        if control.stopping:
            self._give_up_at = min(self._give_up_at, now + STOP_PATIENCE)
        if now > self._give_up_at:
            self._open.clear()

    def _save(self) -> None:
        try:
            save_checkpoint(self._checkpoint, self._host)
            self._checkpoint_error = ""
        except InputError as error:
            self._checkpoint_error = str(error)

    def _publish_status(self) -> Message:
        now, times = time.perf_counter(), sorted(self._step_times) or [0.0]
        silent_for = {
            pattern: now
            - max(
                (t for topic, t in self._last_heard.items() if matches(pattern, topic)),
                default=self._started,
            )
            for pattern in self._launch.inputs[self._host.name]
        }
        topic, status = self._host.stamp(
            "status",
            self._host.status()
            | {
                "dropped": self._dropped,
                "backlog": len(self._backlog),
                "step_time": {
                    "p50": times[len(times) // 2],
                    "p99": times[len(times) * 99 // 100],
                    "max": times[-1],
                },
                "silent": any(
                    silent_for[pattern] > self._host.settings.silence for pattern in self._open
                ),
                "silent_for": silent_for,
                "uptime": now - self._started,
                "restarts": self._restarts,
                "checkpoint_error": self._checkpoint_error,
            },
        )
        if status["silent"] and "problems" in status:  # the node's own clock has stopped with them
            status |= {
                "healthy": False,
                "problems": [*status["problems"], "an input has gone quiet"],
            }
        self._outbox.send(topic, status)
        self._control.report(status)
        return status


@contextmanager
def on_stop_signals(action: Callable[[], None]) -> Iterator[None]:
    """Calls `action` on Ctrl-C, SIGTERM or SIGHUP. Only the main thread can hear them."""
    main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP) if main else ()
    earlier = {
        n: signal.signal(n, lambda *_: action())
        for n in numbers
        if n != signal.SIGHUP or signal.getsignal(n) != signal.SIG_IGN
    }
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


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
    control = Control(on_status, duration)

    def stop() -> None:
        if control.stopping:
            raise KeyboardInterrupt
        control.stopping = True

    with ExitStack() as stack, on_stop_signals(stop):
        if len(launch.nodes) > 1:
            folder = addresses.shared_private_folder(launch.path)
        else:
            folder = Path(stack.enter_context(addresses.new_private_folder()))
        return Runner(launch, name, folder, control, subscribers=subscribers).run()
