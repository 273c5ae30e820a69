"""Running a launch file's nodes over a log, without sockets or clocks."""

import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from hybridest.errors import InputError
from hybridest.files import replacing
from hybridest_nodes.drivers import routes as routing
from hybridest_nodes.drivers.following import Follower
from hybridest_nodes.drivers.network import Network
from hybridest_nodes.drivers.output import Output
from hybridest_nodes.host import Host
from hybridest_nodes.launch_file import Launch
from hybridest_nodes.node import Message, Source, digest
from hybridest_nodes.output_paths import check_outputs
from hybridest_nodes.recordings.writers import writer_for
from hybridest_nodes.tables.feed import Feed
from hybridest_nodes.tables.options import ReadOptions
from hybridest_nodes.tables.rows import Rows
from hybridest_nodes.topics import JOURNAL, any_matches

Progress = Callable[[int], None]


@dataclass(frozen=True)
class Replay:
    published: dict[str, int]
    """Messages on each topic."""
    status: dict[str, Message]
    """Each node's final status."""
    notes: list[str]
    seconds: float


def _survey(feed: Feed) -> tuple[list[str], dict[str, Message]]:
    """A recording's topics, and the first start in each node's journal."""
    if feed.is_bag or not feed.is_recording:
        return list(feed.topics()) if feed.is_recording else [], {}
    topics, starts = dict[str, None](), dict[str, Message]()
    for topic, message in feed.with_journals():
        if not topic.startswith(JOURNAL):
            topics[topic] = None
        elif message.get("what") == "start":
            starts.setdefault(topic.removeprefix(JOURNAL), message)
    return list(feed.topics() if feed.options.topic or feed.options.map else topics), starts


def _followed(
    launch: Launch, names: Sequence[str], starts: dict[str, Message], notes: dict[str, None]
) -> list[str]:
    followed = []
    for name in filter(starts.__contains__, names):
        kind, inputs = launch.nodes[name].settings.kind, set(launch.inputs[name])
        if (starts[name].get("kind"), set(starts[name].get("inputs", ()))) == (kind, inputs):
            followed.append(name)
        else:
            notes[f"node {name} had another kind or other inputs live, so it gets them all"] = None
    return followed


def _feed_table(
    network: Network, topics: list[str], parts: Iterable[Rows], progress: Progress | None
) -> None:
    count = 0
    for rows in parts:
        if progress:
            progress(count)
        network.feed_rows(topics, rows)
        count += len(rows.table)


def _feed_recording(
    network: Network,
    routes: dict[str, list[str]],
    messages: Iterable[tuple[str, Message]],
    progress: Progress | None,
) -> None:
    for count, (topic, message) in enumerate(messages):
        network.follow(topic, message)
        if topic in routes:
            network.feed(routes[topic], message)
        if progress and count % 1000 == 0:
            progress(count)


def replay(
    log: str | Path,
    launch: Launch,
    output: str | Path,
    options: ReadOptions | None = None,
    progress: Callable[[int], None] | None = None,
    *,
    all_inputs: bool = False,
) -> Replay:
    """Writes what the nodes publish to `output` (.jsonl or .mcap). `progress` gets the count read.

    A node takes what a recording says that it took live; or with `all_inputs`, all that the
    recorder heard on its inputs.
    """
    check_outputs([output], [log, launch.path, *launch.files_read()])
    writer_class, feed, notes = writer_for(output), Feed(log, options), dict[str, None]()
    nodes = {
        n: one for n, one in launch.nodes.items() if one.replayed and not isinstance(one, Source)
    }
    topics, starts = _survey(feed)
    chosen = all_inputs or feed.options.topic or feed.options.map
    followed = [] if chosen else _followed(launch, list(nodes), starts, notes)
    if followed:
        routes = {topic: [topic] for topic in routing.same_topics(launch, topics, list(nodes))}
    else:
        routes = routing.routes_of(launch, feed, topics, list(nodes))
    entries = {topic for its in routes.values() for topic in its}
    fed = {
        n: one for n, one in nodes.items() if any(any_matches(launch.inputs[n], t) for t in entries)
    }
    feed = routing.timed_as_live(feed, list(fed.values()))
    needed = [routing.column_for(node, name) for node in fed.values() for name in node.columns()]
    as_recorded = feed.is_recording and all(its == [topic] for topic, its in routes.items())
    shape = routing.sample_shape(list(fed.values()))
    open_hosts: dict[str, Host] = {}

    def recorded(topic: str) -> list[Message] | None:
        """A recording with no journal has only this to say when refits came."""
        if all_inputs or starts or not feed.is_recording:
            return None
        found = [message for name, message in Feed(log).messages() if name == topic]
        if found:
            notes[f"refits come when {topic} says, whatever refit_every; see --all-inputs"] = None
        return found or None

    def build(name: str) -> Host:
        if name in open_hosts:
            open_hosts.pop(name).close()
        as_live = name in followed and starts[name].get("settings") == digest(nodes[name].settings)
        host = open_hosts[name] = launch.host(
            name, live=False, recorded=recorded, journaled=as_live
        )
        if feed.is_bag or not feed.is_recording:
            host.shape.trust_timestamps()
        host.node.start()
        return host

    def close() -> None:
        for host in open_hosts.values():
            host.close()

    with ExitStack() as stack:
        stack.callback(close)
        hosts = {name: build(name) for name in nodes}
        followers = {n: Follower(hosts[n], partial(build, n), topics, notes) for n in followed}
        file = stack.enter_context(stack.enter_context(replacing(output)).open("wb"))
        written = stack.enter_context(Output(writer_class(file)))
        network, started = Network(launch, hosts, followers, fed, written), time.perf_counter()
        if not feed.is_recording:
            _feed_table(network, routes[""], feed.rows(needed, shape), progress)
        elif followed:
            _feed_recording(network, routes, feed.with_journals(), progress)
        else:
            messages = feed.messages(() if as_recorded else needed, shape)
            _feed_recording(network, routes, messages, progress)
        network.finish()
        written.finish()
        for host in map(network.host, dict.fromkeys([*fed, *followed])):
            if host.received and host.received == host.rejected.total():
                raise InputError(
                    f"{log}: node {host.name} rejected every message: {host.last_rejection}"
                )
        status = {name: network.host(name).status() for name in nodes}
    return Replay(
        dict(written.published), status, [*feed.notes, *notes], time.perf_counter() - started
    )
