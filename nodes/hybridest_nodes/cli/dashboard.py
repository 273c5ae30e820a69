"""Watching a launch: a live table on a terminal, and a line for each change elsewhere."""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING

from hybridest_nodes.cli.terminal import COMPILING, printable, say

if TYPE_CHECKING:
    from rich.table import Table

    from hybridest_nodes.drivers.launcher import NodeState
    from hybridest_nodes.message import Message

HEADER = (
    "node",
    "kind",
    "state",
    "rate/s",
    "mode",
    "step p50/p99 µs",
    "rejected",
    "late",
    "lost",
    "dropped",
)


def left_out(name: str, status: "Message") -> list[str]:
    return [
        f"node {name} {what} {total:,} messages; the last: {status[last]}"
        for what, last in (("rejected", "last_rejection"), ("ignored", "last_ignored"))
        if (total := sum(status.get(what, {}).values()))
    ]


def abandoned(name: str, status: "Message") -> list[str]:
    count = status.get("abandoned")
    return [f"node {name} abandoned {count:,} messages, unanswered"] if count else []


def _draining(name: str, status: "Message") -> list[str]:
    if not (status.get("stopping") and status["backlog"]):
        return []
    return [f"{name}: {status['backlog']:,} messages left to answer. Ctrl-C again abandons them."]


def teller(name: str) -> Callable[["Message"], None]:
    """Prints the news in each status: the first fault of each kind, and a drain's progress."""
    kinds: set[str] = set()

    def tell(status: "Message") -> None:
        for what, last in ("rejected", "last_rejection"), ("ignored", "last_ignored"):
            if new := {f"{what} {reason}" for reason in status[what]} - kinds:
                kinds.update(new)
                if status[last]:
                    say(f"{name} {what}: {status[last]}")
        warnings = status.get("warnings")
        for warning in map(str, warnings if isinstance(warnings, list) else ()):
            if (kind := warning[:30]) not in kinds:  # its figures may change
                kinds.add(kind)
                say(f"{name}: {warning}")
        for line in _draining(name, status):
            say(line)

    return tell


def row(name: str, state: "NodeState") -> list[str]:
    status, phase = state.status, state.phase
    if not status:
        return [name, state.kind, phase, *[""] * (len(HEADER) - 3)]
    if phase == "running" and (
        status["silent"] or (status["received"] and status.get("healthy") is False)
    ):
        phase = "no input" if status["silent"] else "unhealthy"
    times = (
        f"{status['step_time']['p50'] * 1e6:.0f} / {status['step_time']['p99'] * 1e6:.0f}"
        if status["received"]
        else ""
    )
    counts = sum(status["rejected"].values()), status["late"], status["lost"], status["dropped"]
    return [
        name,
        state.kind,
        phase,
        f"{state.rate:.0f}",
        str(status.get("mode", "")),
        times,
        *map(str, counts),
    ]


def _table(states: Mapping[str, "NodeState"]) -> "Table":
    from rich.table import Table
    from rich.text import Text

    table = Table(*HEADER, box=None, caption_justify="left")
    for name, state in states.items():
        table.add_row(*(Text(printable(cell)) for cell in row(name, state)))
    lines = [
        f"{name}: {state.address}"
        for name, state in states.items()
        if state.address.startswith("tcp")
    ]
    for name, state in states.items():
        lines += left_out(name, state.status) + _draining(name, state.status)
        lines += [f"{name} {state.last_death}, and was restarted"] * bool(state.restarts)
    lines += [COMPILING] * any(state.phase == "compiling" for state in states.values())
    table.caption = Text(printable("\n".join([*lines, "Ctrl-C stops."])))
    return table


@contextmanager
def dashboard() -> Iterator[Callable[[Mapping[str, "NodeState"]], None]]:
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.live import Live

        with Live(
            console=Console(stderr=True), transient=True, auto_refresh=False, redirect_stdout=False
        ) as live:
            yield lambda states: live.update(_table(states), refresh=True)
        return
    phases, told = dict[str, str](), dict[str, "Message"]()
    teller_of = cache(teller)

    def tell_changes(states: Mapping[str, "NodeState"]) -> None:
        for name, state in states.items():
            if phases.get(name, "starting") != state.phase:
                phases[name] = state.phase
                say(
                    f"{name}: {state.phase}"
                    + f" on {state.address}" * (state.phase == "running" and "tcp" in state.address)
                    + f", since it {state.last_death}" * (state.phase == "restarting")
                )
            if state.status and state.status is not told.get(name):
                told[name] = state.status
                teller_of(name)(state.status)

    yield tell_changes
