"""Running a launch file's nodes over a log, without sockets or clocks."""

import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path

from hybridest.errors import InputError, quote, require
from hybridest.files import replacing
from hybridest_nodes.host import Host
from hybridest_nodes.kinds.smoother import SmootherNode
from hybridest_nodes.launch_file import Launch
from hybridest_nodes.node import Message, Source
from hybridest_nodes.output_paths import check_outputs
from hybridest_nodes.recordings.writers import writer_for
from hybridest_nodes.tables.feed import Feed
from hybridest_nodes.tables.options import ReadOptions
from hybridest_nodes.tables.samples import SampleShape
from hybridest_nodes.wire.topics import matches


@dataclass(frozen=True)
class Replay:
    published: dict[str, int]
    """Messages on each topic."""
    status: dict[str, Message]
    """Each node's final status."""
    notes: list[str]
    seconds: float


def _routes(launch: Launch, feed: Feed, names: list[str]) -> dict[str, list[str]]:
    """The topics on which each of the log's topics arrives. The log stands in for every source."""
    wanted = list(dict.fromkeys(topic for name in names for topic in launch.inputs[name]))
    entries = [topic for topic in wanted if launch.publisher(topic) not in names]
    require(entries, f"{launch.path}: no node has an input for the log to arrive on")
    if not feed.is_recording:
        return {"": [topic for topic in entries if launch.publisher(topic) is None] or entries}
    recorded = list(feed.topics())
    if same := [topic for topic in recorded if any(matches(entry, topic) for entry in entries)]:
        return {topic: [topic] for topic in same if launch.publisher(topic) not in names}
    # The columns that the nodes need pick a bag's topics.
    picked = feed.is_bag and any(launch.nodes[name].columns() for name in names)
    require(
        len(recorded) == 1 or feed.options.topic or picked,
        f"{feed.path}: none of its topics ({', '.join(recorded)}) is an input of the launch file "
        f"({', '.join(entries)}). Choose those to use with --topic.",
    )
    return dict.fromkeys(recorded, entries)


def _sample_shape(hosts: Sequence[Host]) -> SampleShape:
    """Of what the nodes that read the log together want of it."""
    units, vectors = dict[str, str](), dict[str, Sequence[str]]()
    for host in hosts:
        own = (
            SampleShape.of(host.node.model)
            if isinstance(host.node, SmootherNode)
            else SampleShape({}, {})
        )
        vectors |= own.vectors
        for name, unit in own.units.items():
            column = host.settings.map.get(name, name)
            require(
                units.setdefault(column, unit) == unit,
                f"two models want {quote(column)} in different units: replay them one at a time",
            )
    return SampleShape(units, vectors)


def _deliver(
    launch: Launch, hosts: list[Host], arrivals: Iterable[tuple[str, Message]], fresh: bool
) -> Iterator[tuple[str, Message]]:
    listeners: dict[str, list[Host]] = {}
    for arrival in arrivals:
        pending = deque([arrival])
        if fresh:
            yield arrival
        while pending:
            topic, message = pending.popleft()
            if topic not in listeners:
                listeners[topic] = [
                    h for h in hosts if any(matches(p, topic) for p in launch.inputs[h.name])
                ]
            for host in listeners[topic]:
                for output in host.handle(topic, message):
                    yield output
                    pending.append(output)


def replay(
    log: str | Path,
    launch: Launch,
    output: str | Path,
    options: ReadOptions | None = None,
    progress: Callable[[int], None] | None = None,
) -> Replay:
    """Writes what the nodes publish to `output` (.jsonl or .mcap). `progress` gets the count
    read."""
    check_outputs([output], [log, launch.path, *launch.files_read()])
    writer_class, feed, published = writer_for(output), Feed(log, options), Counter[str]()
    names = [
        name
        for name, node in launch.nodes.items()
        if node.replayed and not isinstance(node, Source)
    ]
    routes = _routes(launch, feed, names)

    def recorded(topic: str) -> list[Message] | None:
        whole = Feed(log) if feed.is_recording else None
        return (
            [message for name, message in whole.messages() if name == topic] or None
            if whole
            else None
        )

    with ExitStack() as stack:
        hosts = [
            stack.enter_context(closing(launch.host(name, live=False, recorded=recorded)))
            for name in names
        ]
        fed = [
            h
            for h in hosts
            if any(
                matches(p, t) for p in launch.inputs[h.name] for ts in routes.values() for t in ts
            )
        ]
        needed = [host.settings.map.get(name, name) for host in fed for name in host.node.columns()]
        shape = _sample_shape(fed)
        for host in hosts:
            host.node.start()

        def arrivals() -> Iterator[tuple[str, Message]]:
            as_recorded = feed.is_recording and all(
                topics == [topic] for topic, topics in routes.items()
            )
            for count, (topic, message) in enumerate(
                feed.messages(() if as_recorded else needed, shape)
            ):
                yield from ((entry, message) for entry in routes.get(topic, ()))
                if progress and count % 1000 == 0:
                    progress(count)

        started = time.perf_counter()
        writer = writer_class(
            stack.enter_context(stack.enter_context(replacing(output)).open("wb"))
        )
        streams = [_deliver(launch, hosts, arrivals(), False)]
        streams += [
            _deliver(launch, hosts[k + 1 :], host.finish(), True) for k, host in enumerate(hosts)
        ]
        for stream in streams:
            for topic, message in stream:
                writer.write(topic, message)
                published[topic] += 1
        writer.finish()
        for host in fed:
            if host.received and host.received == host.rejected.total():
                raise InputError(
                    f"{log}: node {host.name} rejected every message: {host.last_rejection}"
                )
        status = {host.name: host.status() for host in hosts}
    return Replay(dict(published), status, list(feed.notes), time.perf_counter() - started)
