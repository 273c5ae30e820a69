"""Running a launch file: a process a node, restarted if it dies."""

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
from hybridest_nodes.children import Child
from hybridest_nodes.drivers.runner import Control, Runner, address_of, on_stop_signals
from hybridest_nodes.launch_file import Launch
from hybridest_nodes.node import Fatal, Message
from hybridest_nodes.wire.addresses import new_private_folder

FIRST_BACK_OFF = 0.1
MOST_DEATHS = 5
# A node that has lived this long is forgiven its earlier deaths.
FORGIVEN_AFTER = 60.0
STOP_GRACE = 6.0


@dataclass
class NodeState:
    kind: str
    address: str
    phase: str = "starting"
    """starting, compiling, running, restarting or finished"""
    pid: int = 0
    restarts: int = 0
    status: Message = field(default_factory=dict)
    """The latest NAME/status."""
    rate: float = 0.0
    """Messages a second: received or, for a source, published."""


def _node_main(connection: Connection) -> None:
    def tell(kind: str, content: object = None) -> None:
        with suppress(OSError):
            connection.send((kind, content))

    def listen() -> None:
        with suppress(EOFError, OSError):
            while True:
                name = connection.recv()
                control.stopping |= name is None
                control.finished.add(name)

    control = Control(lambda status: tell("status", status))
    try:
        launch, name, folder, restarts = connection.recv()
        compile_listeners.append(lambda: tell("compiling"))
        threading.Thread(target=listen, daemon=True).start()
        with on_stop_signals(lambda: setattr(control, "stopping", True)):
            Runner(launch, name, folder, control, restarts).run()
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
        self.deadline: float | None = None
        self._deaths = dict.fromkeys(launch.nodes, 0)
        self._born: dict[str, float] = {}
        self._last_words: dict[str, str] = {}

    def stop(self) -> None:
        self.deadline = time.monotonic() + STOP_GRACE
        self.due.clear()
        for name, child in self.children.items():
            child.send(None)
            if self.states[name].phase != "running":  # it has nothing to flush
                child.process.kill()

    def poll(self) -> None:
        for name in [name for name, due in self.due.items() if due <= time.monotonic()]:
            del self.due[name]
            child = self.children[name] = Child(_node_main)
            self._born[name], self.states[name].pid = time.monotonic(), child.process.pid
            child.send((self.launch, name, self.folder, self.states[name].restarts))
            for other, state in self.states.items():
                if state.phase == "finished":
                    child.send(other)
        readable = wait([child.connection for child in self.children.values()], 0.1)
        for name, child in list(self.children.items()):
            if child.connection in readable:
                try:
                    self._hear(name, *child.connection.recv())
                except (EOFError, OSError):
                    self._bury(name)

    def _hear(self, name: str, kind: str, content: Message) -> None:
        state = self.states[name]
        if kind == "status":
            counted = "received" if content["received"] else "published"
            if (elapsed := content["uptime"] - state.status.get("uptime", 0)) > 0.5:
                state.rate = max(content[counted] - state.status.get(counted, 0), 0) / elapsed
            state.phase, state.status = "running", content
        elif kind in ("compiling", "finished"):
            state.phase = kind
        elif kind in ("refused", "fatal"):
            self.failure = self.failure or (
                InputError(content) if kind == "refused" else Fatal(f"node {name}: {content}")
            )
        elif kind == "crashed":
            self._last_words[name] = f" ({content})"

    def _bury(self, name: str) -> None:
        child, state = self.children.pop(name), self.states[name]
        cause = child.cause_of_death() + self._last_words.pop(name, "")
        child.kill()
        if state.phase == "finished" or self.deadline or self.failure:
            for other in self.children.values():
                other.send(name)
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

    Sources stop first, and each node then empties its window. Returns the nodes' last states.
    """
    file.check_connected()
    requests: list[None] = []
    with new_private_folder() as folder, on_stop_signals(lambda: requests.append(None)):
        supervisor, until = _Supervisor(file, Path(folder)), float("inf")
        try:
            while (supervisor.children or supervisor.due) and len(requests) < 3:
                now = time.monotonic()
                if duration is not None and all(
                    state.status for state in supervisor.states.values()
                ):
                    until = min(until, now + duration)
                if supervisor.deadline is None and (requests or supervisor.failure or now >= until):
                    supervisor.stop()
                elif supervisor.deadline and now > supervisor.deadline:
                    break
                supervisor.poll()
                if on_change:
                    on_change(supervisor.states)
        finally:
            for child in supervisor.children.values():
                child.kill()
    if supervisor.failure:
        raise supervisor.failure
    return supervisor.states
