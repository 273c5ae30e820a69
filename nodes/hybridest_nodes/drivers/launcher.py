"""Running a launch file: a process a node, restarted if it dies or sticks."""

import math
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from multiprocessing.connection import Connection, wait
from pathlib import Path

from hybridest.errors import InputError
from hybridest.native.notices import compile_listeners
from hybridest.scratch import using
from hybridest_nodes.children import Child
from hybridest_nodes.drivers.control import Control, on_stop_signals
from hybridest_nodes.drivers.links import address_of
from hybridest_nodes.drivers.pulse import LOOK_EVERY, Pulse
from hybridest_nodes.drivers.runner import Runner
from hybridest_nodes.garbage import collect_rarely
from hybridest_nodes.launch_file import Launch
from hybridest_nodes.node import Fatal, Message, Source, common_key, roles_of
from hybridest_nodes.wire.addresses import new_private_folder

FIRST_BACK_OFF = 0.1
MOST_DEATHS = 5
# A node that has lived this long is forgiven its earlier deaths.
FORGIVEN_AFTER = 60.0
# The longest that a step may take in a source that is stopping, or after a second Ctrl-C.
STOP_GRACE = 6.0


@dataclass
class NodeState:
    kind: str
    address: str
    phase: str = "starting"
    """starting, compiling, running, restarting, draining, finished, or stopped unfinished"""
    pid: int = 0
    restarts: int = 0
    status: Message = field(default_factory=dict)
    """The latest NAME/status."""
    rate: float = 0.0
    """Messages a second: received or, for a source, published."""
    last_death: str = ""
    """Such as "was killed by SIGKILL"."""


def _node_main(connection: Connection) -> None:
    def tell(kind: str, content: object = None) -> None:
        with suppress(OSError):
            connection.send((kind, content))

    def listen() -> None:
        with suppress(EOFError, OSError):
            while True:
                order, name = connection.recv()
                if order == "finished":
                    control.finished.add(name)
                else:
                    control.together = control.stopping = True
                    control.abandoning = order == "abandon"
        control.together, control.stopping, control.abandoning = False, True, True

    try:
        collect_rarely()
        launch, name, folder, restarts = connection.recv()
        pulse = Pulse(folder / f"{name}.pulse")
        control = Control(lambda status: tell("status", status), pulse.beat, restarts=restarts)
        compile_listeners.append(lambda: tell("compiling"))
        for chore in listen, pulse.beat_while_compiling:
            threading.Thread(target=chore, daemon=True).start()
        # A node outlives a killed launcher by a moment, and still needs their folder.
        with using(folder), on_stop_signals(lambda: setattr(control, "stopping", True)):
            Runner(launch, name, folder, control).run()
        tell("finished")
    except (InputError, Fatal) as error:
        tell("refused" if isinstance(error, InputError) else "fatal", str(error))
    except Exception as error:
        traceback.print_exc()
        tell("crashed", f"{type(error).__name__}: {error}")
        raise SystemExit(1) from None


class _Supervisor:
    def __init__(self, launch: Launch, folder: Path) -> None:
        self.launch, self.folder = launch, folder
        self.states = {
            name: NodeState(node.settings.kind, address_of(launch, name, folder))
            for name, node in launch.nodes.items()
        }
        self.children: dict[str, Child] = {}
        self.due = dict.fromkeys(launch.nodes, 0.0)
        self.failure: Exception | None = None
        self.stopping = self.abandoning = False
        self._deaths = dict.fromkeys(launch.nodes, 0)
        self._born: dict[str, float] = {}
        self._last_words: dict[str, str] = {}
        self._pulses = {name: Pulse(folder / f"{name}.pulse") for name in launch.nodes}
        self._last_beat: dict[str, tuple[int, float]] = {}  # of the nodes that are running
        self._stuck: dict[str, str] = {}

    def stop(self) -> None:
        self.stopping = True
        for name in self.due:
            self._mark_gone(name)
        self.due.clear()
        for name, child in self.children.items():
            child.send(("stop", name))
            if name not in self._last_beat:  # it has nothing to flush
                child.process.kill()

    def abandon(self) -> None:
        """A recorder is quick, and is left to write down what the others abandon."""
        self.abandoning = True
        for name, child in self.children.items():
            if not roles_of(self.launch.nodes[name]).verbatim:
                child.send(("abandon", name))

    def poll(self) -> None:
        for name in [name for name, due in self.due.items() if due <= time.monotonic()]:
            del self.due[name]
            child = self.children[name] = Child(_node_main)
            self._born[name], self.states[name].pid = time.monotonic(), child.process.pid
            child.send((self.launch, name, self.folder, self.states[name].restarts))
            for other, state in self.states.items():
                if state.phase == "finished":
                    child.send(("finished", other))
        readable = wait([child.connection for child in self.children.values()], 0.1)
        for name, child in list(self.children.items()):
            if child.connection not in readable:
                self._kill_if_stuck(name)
                continue
            try:
                self._hear(name, *child.connection.recv())
            except (EOFError, OSError):
                self._bury(name)

    def _kill_if_stuck(self, name: str) -> None:
        if name not in self._last_beat:
            return
        node, now = self.launch.nodes[name], time.monotonic()
        (seen, when), count = self._last_beat[name], self._pulses[name].count
        stall = common_key(node.settings, "stall")
        if isinstance(node, Source) and "stall" not in node.settings.model_fields_set:
            stall = math.inf  # it may be waiting for a device
        if self.abandoning or (self.stopping and isinstance(node, Source)):
            stall = min(stall, STOP_GRACE)
        if count != seen:
            self._last_beat[name] = count, now
        elif now - when > stall + 2 * LOOK_EVERY:
            self._stuck[name] = f"was stuck for {stall:g} s"
            self.children[name].process.kill()

    def _hear(self, name: str, kind: str, content: Message) -> None:
        state = self.states[name]
        if kind == "status":
            counted = "received" if content["received"] else "published"
            if (elapsed := content["uptime"] - state.status.get("uptime", 0)) > 0.5:
                state.rate = max(content[counted] - state.status.get(counted, 0), 0) / elapsed
            draining = content["stopping"] and (content["backlog"] or state.phase == "draining")
            state.phase, state.status = "draining" if draining else "running", content
            self._last_beat.setdefault(name, (-1, 0.0))
        elif kind in ("compiling", "finished"):
            state.phase = kind
        elif kind in ("refused", "fatal"):
            self.failure = self.failure or (
                InputError(content) if kind == "refused" else Fatal(f"node {name}: {content}")
            )
        elif kind == "crashed":
            self._last_words[name] = f" ({content})"

    def _mark_gone(self, name: str) -> None:
        if self.states[name].phase != "finished":
            self.states[name].phase = "stopped"
        for other in self.children.values():
            other.send(("finished", name))

    def _bury(self, name: str) -> None:
        child, state = self.children.pop(name), self.states[name]
        cause = self._stuck.pop(name, child.cause_of_death()) + self._last_words.pop(name, "")
        child.kill()
        was_running = self._last_beat.pop(name, None)
        if state.phase != "finished" and not self.failure and (was_running or not self.stopping):
            state.last_death = cause
        if state.phase == "finished" or self.stopping or self.failure:
            self._mark_gone(name)
            return
        recent = time.monotonic() - self._born[name] < FORGIVEN_AFTER
        deaths = self._deaths[name] = self._deaths[name] * recent + 1
        if deaths >= MOST_DEATHS:
            self.failure = Fatal(
                f"node {name} died {deaths} times in a row; the last time it {cause}"
            )
        state.phase, state.restarts = "restarting", state.restarts + 1
        self.due[name] = time.monotonic() + FIRST_BACK_OFF * 2 ** (deaths - 1)


def launch(
    file: Launch,
    *,
    duration: float | None = None,
    on_change: Callable[[dict[str, NodeState]], None] | None = None,
) -> dict[str, NodeState]:
    """Runs every node until the streams end, `duration` seconds after all are ready, or Ctrl-C.

    Sources stop first. Each node then answers what it has queued, unless a second Ctrl-C abandons
    that, and empties its window. Returns the nodes' last states.
    """
    file.check_connected()
    requests: list[None] = []
    with new_private_folder() as folder, on_stop_signals(lambda: requests.append(None)):
        supervisor, until = _Supervisor(file, folder), float("inf")
        try:
            while (supervisor.children or supervisor.due) and len(requests) < 3:
                now = time.monotonic()
                if duration is not None and all(
                    state.status for state in supervisor.states.values()
                ):
                    until = min(until, now + duration)
                if not supervisor.stopping and (requests or supervisor.failure or now >= until):
                    supervisor.stop()
                    # A stop that was not by Ctrl-C counts as the first.
                    requests += [None] * (not requests)
                elif len(requests) > 1 and not supervisor.abandoning:
                    supervisor.abandon()
                supervisor.poll()
                if on_change:
                    on_change(supervisor.states)
        finally:
            for child in supervisor.children.values():
                child.kill()
    if supervisor.failure:
        raise supervisor.failure
    return supervisor.states
