"""Commands that use sockets: `launch`, `node`, `play`, `record`, `echo`; and `keys`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from hybridest.errors import require
from hybridest_nodes.cli import dashboard
from hybridest_nodes.cli.options import AsJson, Changes, Duration, Log, Reading, Seed, changes
from hybridest_nodes.cli.terminal import finish, grid, say

if TYPE_CHECKING:
    from hybridest_nodes.message import Message


INTERRUPTED = 130  # as shells report a Ctrl-C

LaunchFile = Annotated[
    str, Argument(metavar="FILE", help="A launch file, or a shipped one's name.")
]
SecretKey = Annotated[Path | None, Option(metavar="FILE", help="This side's .key_secret file.")]


def launch(
    file: LaunchFile,
    settings: Changes = None,
    duration: Duration = None,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Run all of a launch file's nodes, a process each."""
    import hybridest_nodes

    checked = hybridest_nodes.Launch.load(file, changes(settings), seed)
    with dashboard.dashboard() as show:
        states = hybridest_nodes.launch(checked, duration=duration, on_change=show)
    table = grid(dashboard.HEADER, (dashboard.row(name, state) for name, state in states.items()))
    written = [
        f"Recorded to {state.status['file']}."
        for state in states.values()
        if "file" in state.status
    ]
    written += [
        f"Mended {file}." for state in states.values() for file in state.status.get("mended", ())
    ]
    notes = [
        f"node {name} {state.last_death}, with {state.status.get('backlog', 0):,} messages queued"
        for name, state in states.items()
        if state.phase == "stopped" and state.last_death
    ]
    statuses = {name: state.status for name, state in states.items()}
    _conclude(as_json, {"nodes": states}, [table, *written], statuses, notes)


def _conclude(
    as_json: bool,
    result: object,
    lines: list[str],
    statuses: Mapping[str, "Message"],
    cut_short: Sequence[str] = (),
) -> None:
    left_out = [note for item in statuses.items() for note in dashboard.left_out(*item)]
    cut_short = [*cut_short, *(n for item in statuses.items() for n in dashboard.abandoned(*item))]
    finish(as_json, result, lines, left_out + cut_short)
    if cut_short:
        raise Exit(INTERRUPTED)


def node(
    file: LaunchFile,
    name: Annotated[str, Argument(metavar="NAME", help="The node to run.")],
    settings: Changes = None,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Run one node of a launch file, as on a host of its own."""
    import hybridest_nodes

    checked = hybridest_nodes.Launch.load(file, changes(settings), seed)
    if name in checked.nodes and (consumers := checked.downstream(name)):
        say(f"{name} starts once these are running: {', '.join(consumers)}.")
    status = hybridest_nodes.run_node(checked, name, on_status=dashboard.teller(name))
    _conclude(
        as_json,
        status,
        [f"{name} received {status['received']:,} messages and published {status['published']:,}."],
        {name: status},
    )


def _run_alone(
    name: str,
    keys: Mapping[str, object],
    secret: Path | None,
    allow: list[Path] | None = None,
    subscribers: int = 0,
    duration: float | None = None,
) -> "Message":
    import hybridest_nodes

    require(secret or not allow, "--allow needs --key")
    content: dict[str, object] = {
        "nodes": {name: {key: value for key, value in keys.items() if value is not None}}
    }
    content |= (
        {"keys": {"secret": str(secret), "allow": list(map(str, allow or ()))}} if secret else {}
    )
    return hybridest_nodes.run_node(
        hybridest_nodes.Launch(content),
        name,
        subscribers=subscribers,
        duration=duration,
        on_status=dashboard.teller(name),
    )


def play(
    log: Log,
    reading: Reading,
    bind: Annotated[
        str, Option(metavar="ADDRESS", help="Where to publish.")
    ] = "tcp://127.0.0.1:5556",
    publish_as: Annotated[
        str, Option("--as", metavar="TOPIC", help="The topic for a table's rows.")
    ] = "sensors",
    speed: Annotated[
        float, Option(metavar="FACTOR", help="1 is real time; 0 is as fast as it goes.")
    ] = 1.0,
    wait: Annotated[bool, Option(help="Wait for a subscriber before starting.")] = True,
    key: SecretKey = None,
    allow: Annotated[
        list[Path] | None, Option(metavar="FILE", help="A subscriber's .key file.")
    ] = None,
    insecure: Annotated[
        bool, Option("--insecure", help="Bind beyond loopback without keys.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Publish a log in real time."""
    read = {name: value for name, value in vars(reading.options()).items() if value}
    settings = {
        "kind": "player",
        "log": str(log),
        "map": read.pop("map", None),
        "read": read,
        "bind": bind,
    }
    settings |= {"publish_as": publish_as, "speed": speed, "insecure": insecure}
    say(f"Publishing on {bind}" + ", once something subscribes." * wait)
    status = _run_alone("play", settings, key, allow, subscribers=int(wait))
    finish(as_json, status, [f"Published {status['played']:,} messages."])


@dataclass
class Listening:
    connect: Annotated[
        list[str] | None,
        Option(metavar="ADDRESS", help="A publisher. [default: tcp://127.0.0.1:9872]"),
    ] = None
    topic: Annotated[
        list[str] | None, Option(metavar="TOPIC", help="A topic, or a prefix and *. [default: all]")
    ] = None
    duration: Duration = None
    key: SecretKey = None
    server_key: Annotated[
        Path | None, Option(metavar="FILE", help="The publisher's .key file.")
    ] = None

    def run(self, name: str, **settings: object) -> "Message":
        require(bool(self.key) == bool(self.server_key), "--key and --server-key go together")
        connect = self.connect or ["tcp://127.0.0.1:9872"]
        settings |= {
            "input": self.topic or ["*"],
            "connect": connect,
            "server_key": self.server_key and str(self.server_key),
        }
        say(f"Listening to {', '.join(connect)}. Ctrl-C stops.")
        return _run_alone(name, settings, self.key, duration=self.duration)


def record(
    output: Annotated[
        Path, Option("--output", "-o", metavar="FILE", help="Where to write: .mcap or .jsonl.")
    ],
    listening: Listening,
    as_json: AsJson = False,
) -> None:
    """Write topics to a recording."""
    status = listening.run("record", kind="recorder", file=str(output))
    lines = [f"Recorded {status['recorded']:,} messages to {status['file']}."]
    _conclude(as_json, status, lines, {"record": status})
    if status["rejected"]:
        raise Exit(1)


def echo(
    listening: Listening,
    count: Annotated[int | None, Option(metavar="N", min=1, help="Stop after this many.")] = None,
) -> None:
    """Print topics, a JSON object a line."""
    listening.run(
        "echo", kind="hybridest_nodes.kinds.printer:Printer", count=count, overload="newest"
    )


def keys(
    name: Annotated[Path, Argument(metavar="NAME", help="Writes NAME.key and NAME.key_secret.")],
    as_json: AsJson = False,
) -> None:
    """Make a CURVE key pair, for links between hosts."""
    from hybridest_nodes.wire.keys import create_keys

    public, secret = create_keys(name)
    lines = [
        f"Wrote {public}, to hand out, and {secret}, to keep.",
        "In a launch file:",
        "  [keys]",
    ]
    lines += [f'  secret = "{secret}"', '  allow = ["laptop.key"]  # who else may subscribe']
    finish(as_json, {"public": str(public), "secret": str(secret)}, lines)
