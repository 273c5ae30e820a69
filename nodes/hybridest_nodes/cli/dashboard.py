"""Watching a launch: a live table on a terminal, and a line for each change elsewhere."""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING

from hybridest_nodes.cli.terminal import COMPILING, printable, say

if TYPE_CHECKING:
    from rich.table import Table

    from hybridest_nodes.drivers.launcher import NodeState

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
    lines += [
        f"{name} last rejected: {s.status['last_rejection']}"
        for name, s in states.items()
        if s.status.get("last_rejection")
    ]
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
    phases: dict[str, str] = {}

    def tell_changes(states: Mapping[str, "NodeState"]) -> None:
        for name, state in states.items():
            if phases.get(name, "starting") != state.phase:
                phases[name] = state.phase
                say(
                    f"{name}: {state.phase}"
                    + f" on {state.address}" * (state.phase == "running" and "tcp" in state.address)
                )

    yield tell_changes
