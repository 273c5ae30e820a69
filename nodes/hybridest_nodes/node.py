"""What a node is: a step from a message to messages, with time taken from the message."""

import inspect
import math
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, NamedTuple

from pydantic import BeforeValidator, Field

from hybridest.documents import Section
from hybridest_nodes.message import Message
from hybridest_nodes.timestamps import IN_A_SECOND, StampUnit

if TYPE_CHECKING:
    from hybridest.arrays import Matrix

Outputs = Iterable[tuple[str, Message]]
OneOrMore = Annotated[list[str], BeforeValidator(lambda v: [v] if isinstance(v, str) else v)]


def _known_units(given: object) -> object:
    for unit in given.values() if isinstance(given, dict) else [given]:
        if not (isinstance(unit, str) and unit in IN_A_SECOND):
            raise ValueError(f"the units are {', '.join(IN_A_SECOND)}")
    return given


class Settings(Section):
    """The keys of every node. A kind subclasses it to add its own."""

    kind: str
    input: OneOrMore = Field(default_factory=list)
    map: dict[str, str | list[str]] = Field(default_factory=dict)
    time_unit: Annotated[StampUnit | dict[str, StampUnit], BeforeValidator(_known_units)] = "s"
    connect: OneOrMore = Field(default_factory=list)
    server_key: str | None = None
    bind: str | None = None
    address: str | None = None
    insecure: bool = False
    overload: Literal["newest", "lossless"] | None = None
    backlog: int = Field(10_000, ge=1, le=1_000_000)
    max_delay: float = Field(1.0, gt=0)
    silence: float = Field(2.0, gt=0)
    checkpoint: str | None = None
    stall: float = Field(10.0, gt=0, allow_inf_nan=True)
    stay_up: bool = False


def common_key(settings: Settings, key: str) -> Any:
    """Its default, if the kind has a key of its own by that name."""
    kinds = [kind for kind in type(settings).__mro__ if kind is not Settings]
    if any(key in inspect.get_annotations(kind) for kind in kinds):
        return Settings.model_fields[key].default
    return getattr(settings, key)


def digest(settings: Settings) -> str:
    """Of those that may change a node's answers."""
    wiring = set(Settings.model_fields) - {"map", "time_unit"}
    chosen = settings.model_dump(exclude=wiring, exclude_defaults=True, warnings=False)
    return f"{zlib.crc32(repr(sorted(chosen.items())).encode()):08x}"


@dataclass(frozen=True)
class Context:
    name: str
    folder: Path
    """What relative paths in the settings are relative to."""
    seed: int = 0
    live: bool = True
    recorded: Callable[[str], list[Message] | None] = lambda topic: None
    """In the replay of a recording: what the live run published on a topic, if it was recorded."""
    journaled: bool = False
    """The replay follows this node's journal, and its settings are those of the live run."""

    def path(self, name: str) -> Path:
        return self.folder / Path(name).expanduser()


class Node:
    """Subclass it, and name the class in a launch file as `kind = "file.py:Class"`.

    `__init__` checks the settings and has no side effects: the launcher builds every node once to
    validate the file. Slow work, such as compiling, belongs in `start`.
    """

    Settings: ClassVar[type[Settings]] = Settings
    outputs: Sequence[str] = ()
    """It publishes NAME/OUTPUT for each of these."""
    replayed: ClassVar[bool] = True
    """False for a node whose work is a side effect."""
    stamps: ClassVar[Literal["counted", "confirmed", "own"]] = "counted"
    """Stray stamps and new clocks are counted in the status. If "confirmed", a message stamped far
    ahead also waits for the next, and a stray never reaches `step`. With "own", nothing is done."""

    def __init__(self, settings: Any, context: Context) -> None:
        self.settings, self.context = settings, context

    def columns(self) -> Sequence[str]:
        """The fields that a replayed table must have."""
        return ()

    def files_read(self) -> Sequence[Path]:
        """No output may overwrite these."""
        return ()

    def start(self) -> None:
        """Runs before the node is called ready."""

    def step(self, topic: str, message: Message) -> Outputs:
        """Returns or yields (output, message) pairs. Raise InputError to reject the message."""
        return ()

    def new_clock(self) -> None:
        """The clock was set back. The next message is the first on the new one."""

    def finish(self) -> Outputs:
        """The stream has ended."""
        return ()

    def tick(self) -> Outputs:
        """Called about twenty times a second while live, and never in replay."""
        return ()

    def status(self) -> Message:
        """Fields to add to NAME/status."""
        return {}

    def checkpoint(self) -> Message | None:
        """Plain data from which `restore` can carry on after a crash."""
        return None

    def restore(self, state: Message) -> None:
        """Runs after `start`."""

    def close(self) -> None:
        """Releases files and processes. Always runs."""


class RowAnswers(NamedTuple):
    """What `step` would have yielded for some rows of a table."""

    rows: int
    each: list[tuple[str, Message]]
    """Those that every row has. A value that is an array has an element for each."""
    others: list[tuple[int, str, Message]]
    """By the row that they follow."""


class Roles:
    """What some built-in kinds do beside stepping. It is apart from Node, so that none of these
    names is taken from users' classes."""

    other_fields: Sequence[str] = ()
    """Fields that it reads beside its columns, to be found under other spellings too."""
    verbatim = False
    """It takes messages as they came, with a timestamp of any form or none."""
    repeatable = False
    """A source whose stream goes on from a checkpoint as it did before."""
    command_topics: Sequence[str] = ()
    wake_at = math.inf
    """When to ask `wake` before the next tick, by time.perf_counter."""

    def command(self, message: Message) -> Outputs:
        raise NotImplementedError

    def step_rows(self, table: "Matrix") -> RowAnswers | None:
        """In a replay it may take a table's first rows at once: the time, then its columns."""
        return None

    def wake(self) -> Message | None:
        """Asked only while live: whether time alone has given it something to do. The cause that
        it returns is recorded, and passed to `on_wake`, in replay too."""
        return None

    def on_wake(self, cause: Message) -> Outputs:
        return ()

    def resumed(self) -> None:
        """It has caught up after a restart, and what it takes from here on is live."""


def roles_of(node: Node) -> Roles:
    return node if isinstance(node, Roles) else Roles()


class SourceSettings(Settings):
    speed: float = Field(1.0, ge=0)


class Source(Node):
    """A node that makes its own stream. It starts once its consumers are ready."""

    Settings: ClassVar[type[Settings]] = SourceSettings

    def stream(self) -> Iterator[float | tuple[str, Message]]:
        """Yields (output, message) pairs, and between them the stream time to wait for."""
        raise NotImplementedError


class Fatal(Exception):
    """A node cannot go on, and restarting it would not help."""
