"""Kind `player`: a log, published at the pace it was recorded."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path

from pydantic import Field

from hybridest.documents import Section
from hybridest.errors import require
from hybridest_nodes.kinds.pacing import paced
from hybridest_nodes.node import Context, Message, OneOrMore, Roles, Source, SourceSettings
from hybridest_nodes.tables.feed import Feed
from hybridest_nodes.tables.options import DateOrder, DecimalMark, ReadOptions, TimeUnit


class ReadSettings(Section):
    time: str | None = None
    rate: float | None = None
    time_unit: TimeUnit | None = None
    dates: DateOrder | None = None
    decimal: DecimalMark | None = None
    separator: str | None = None
    encoding: str | None = None
    topic: OneOrMore = Field(default_factory=list)


class PlayerSettings(SourceSettings):
    log: str
    read: ReadSettings = Field(default_factory=ReadSettings)
    publish_as: str | None = None


class Player(Source, Roles):
    """Publishes on NAME/sensors. With `publish_as`, on that topic, or on a recording's own."""

    Settings = PlayerSettings
    outputs = ("sensors",)
    repeatable = True

    def __init__(self, settings: PlayerSettings, context: Context) -> None:
        super().__init__(settings, context)
        columns = {name: path for name, path in settings.map.items() if isinstance(path, str)}
        require(columns == settings.map, "map: a player takes one column for each name")
        options = ReadOptions(**settings.read.model_dump(), map=columns)
        self._feed, self._done = Feed(context.path(settings.log), options), 0
        require(next(self._feed.messages(), None), f"{self._feed.path}: it has no messages")
        if self._feed.is_recording and not (options.topic or settings.publish_as):
            topics = self._feed.topics()
            sensors = self._feed.sensor_topics() if len(topics) > 1 and not options.map else []
            require(
                len(topics) == 1 or sensors,
                f"{settings.log} has the topics {', '.join(topics)}. Choose with read.topic.",
            )
            if sensors:
                self._feed = Feed(self._feed.path, replace(options, topic=sensors))

    def files_read(self) -> Sequence[Path]:
        return [self._feed.path]

    def stream(self) -> Iterator[float | tuple[str, Message]]:
        publish_as = self.settings.publish_as
        for item in paced(islice(self._feed.messages(), self._done, None)):
            if isinstance(item, tuple):
                self._done += 1
                item = f"/{item[0] or publish_as}" if publish_as else "sensors", item[1]
            yield item

    def status(self) -> Message:
        return {"played": self._done, "warnings": list(self._feed.notes)}

    def checkpoint(self) -> Message:
        return {"messages": self._done}

    def restore(self, state: Message) -> None:
        self._done = state["messages"]
