"""Which of a log's messages go to which of a launch file's inputs, and in what shape."""

from collections.abc import Sequence
from dataclasses import replace

from hybridest.errors import quote, require
from hybridest_nodes.kinds.smoother import SmootherNode
from hybridest_nodes.launch_file import Launch
from hybridest_nodes.node import Node, common_key
from hybridest_nodes.shapes import paths_of
from hybridest_nodes.tables.feed import Feed
from hybridest_nodes.tables.reading import stream_log
from hybridest_nodes.tables.samples import SampleShape
from hybridest_nodes.topics import any_matches


def same_topics(launch: Launch, recorded: Sequence[str], names: Sequence[str]) -> list[str]:
    """The recorded topics that these nodes take, and do not publish themselves."""
    wanted = [topic for name in names for topic in launch.inputs[name]]
    return [
        topic
        for topic in recorded
        if any_matches(wanted, topic) and launch.publisher(topic) not in names
    ]


def routes_of(
    launch: Launch, feed: Feed, recorded: Sequence[str], names: Sequence[str]
) -> dict[str, list[str]]:
    """The topics on which each of the log's topics arrives. The log stands in for every source."""
    wanted = dict.fromkeys(topic for name in names for topic in launch.sample_inputs(name))
    entries = [topic for topic in wanted if launch.publisher(topic) not in names]
    require(entries, f"{launch.path}: no node has an input for the log to arrive on")
    if not feed.is_recording:
        return {"": [topic for topic in entries if launch.publisher(topic) is None] or entries}
    if any(any_matches(entries, topic) for topic in recorded):
        return {topic: [topic] for topic in same_topics(launch, recorded, names)}
    # The columns that the nodes need pick a bag's topics.
    picked = feed.is_bag and any(launch.nodes[name].columns() for name in names)
    require(
        len(recorded) == 1 or feed.options.topic or picked,
        f"{feed.path}: none of its topics ({', '.join(recorded)}) is an input of the launch file "
        f"({', '.join(entries)}). Choose those to use with --topic.",
    )
    return dict.fromkeys(recorded, entries)


def column_for(node: Node, name: str) -> str:
    return next(iter(paths_of(node.settings.map.get(name, name))), name)


def sample_shape(nodes: Sequence[Node]) -> SampleShape:
    """Of what the nodes that read the log together want of it."""
    units, vectors = dict[str, str](), dict[str, Sequence[str]]()
    for node in nodes:
        own = SampleShape.of(node.model) if isinstance(node, SmootherNode) else SampleShape({}, {})
        vectors |= own.vectors
        for name, unit in own.units.items():
            column = column_for(node, name)
            require(
                units.setdefault(column, unit) == unit,
                f"two models want {quote(column)} in different units: replay them one at a time",
            )
    return SampleShape(units, vectors)


def timed_as_live(feed: Feed, nodes: Sequence[Node]) -> Feed:
    """A table that has the field which the nodes take their time from is timed as they would."""
    options, ways = feed.options, set()
    for node in nodes:
        unit = common_key(node.settings, "time_unit")
        units = unit.values() if isinstance(unit, dict) else [unit]
        ways |= {(column_for(node, "timestamp"), one) for one in units}
    if ways == {("timestamp", "s")}:
        feed.doubt_the_unit()
    if feed.is_recording or options.time or options.rate or len(ways) != 1:
        return feed
    column, unit = ways.pop()
    if (column, unit) == ("timestamp", "s"):
        return feed
    if column not in next(iter(stream_log(feed.path, options))).names:
        return feed
    unit = options.time_unit or (None if unit == "s" else unit)
    return Feed(feed.path, replace(options, time=column, time_unit=unit))
