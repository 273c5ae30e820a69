"""The launch file, format 1: nodes, and which listens to which. All of it is checked up front."""

import graphlib
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypedDict, Unpack

from pydantic import Field

from hybridest.documents import Section, parse_document, read_document, validate
from hybridest.errors import InputError, located, quote, require, unknown
from hybridest_nodes.host import Host, shape_for
from hybridest_nodes.kinds.recorder import Recorder
from hybridest_nodes.kinds.registry import node_class
from hybridest_nodes.node import Context, Message, Node, OneOrMore, Source, common_key, roles_of
from hybridest_nodes.topics import JOURNAL, any_matches, matches
from hybridest_nodes.wire import addresses
from hybridest_nodes.wire.keys import Keys, load_keys, read_public_key


class KeyFiles(Section):
    secret: str
    allow: OneOrMore = Field(default_factory=list)


class LaunchFile(Section):
    format: int = 1
    keys: KeyFiles | None = None
    nodes: dict[str, dict[str, Any]] = Field(min_length=1, max_length=256)


class DriverContext(TypedDict, total=False):
    """The fields of a node's Context that its driver sets."""

    live: bool
    recorded: Callable[[str], list[Message] | None]
    journaled: bool


def shipped_files() -> dict[str, Path]:
    here = Path(__file__).parent
    folder = here / "launch" if (here / "launch").is_dir() else here.parent.parent / "launch"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


class Launch:
    """A checked launch file. `content` has the file's keys, and `seed` is for nodes without one."""

    def __init__(
        self,
        content: Mapping[str, Any],
        folder: str | Path = ".",
        path: str | Path = "launch",
        seed: int = 0,
    ) -> None:
        self.seed = seed
        self.content, self.folder, self.path = dict(content), Path(folder).absolute(), Path(path)
        self._unchecked = validate(LaunchFile, content)
        self.keys: Keys | None = None
        if files := self._unchecked.keys:
            with located("keys"):
                self.keys = load_keys(
                    self.folder / files.secret, [self.folder / one for one in files.allow]
                )
        nodes = {name: self._build(name) for name in self._unchecked.nodes}
        self.nodes = nodes
        self.commands = {name: list(roles_of(node).command_topics) for name, node in nodes.items()}
        self.awaited = {name: list(node.settings.input) for name, node in nodes.items()}
        """The inputs whose ends end each node's stream."""
        self.inputs = {name: self.awaited[name] + self.commands[name] for name in nodes}
        """All that each node subscribes to."""
        self.connects = {name: list(node.settings.connect) for name, node in nodes.items()}
        for name, node in nodes.items():
            if not node.replayed and not self.inputs[name]:
                self._listen_to_everything(name)
            with located(f"nodes.{name}"):
                self._check_inputs(name)
                self._check_addresses(name)
            if isinstance(node, Recorder):
                self.inputs[name] += self._journals_for(name)
        self.nodes = {name: nodes[name] for name in self._in_order()}

    @classmethod
    def load(
        cls, file: str | Path, changes: Mapping[str, object] | None = None, seed: int = 0
    ) -> "Launch":
        """A launch file, or a shipped one by name. `changes` maps "NODE.KEY" to a new value."""
        path, shipped = Path(file), shipped_files()
        folder = path.parent
        if not path.is_file() and str(file) in shipped:
            path = shipped[str(file)]
        elif not path.exists() and not path.suffix and len(path.parts) == 1:
            raise InputError(f"no such file, and {unknown('shipped launch file', file, shipped)}")
        text = read_document(path)
        with located(file):
            content = parse_document(text)
            validate(LaunchFile, content)
            for setting, value in (changes or {}).items():
                name, *tables, key = setting.split(".") if "." in setting else (setting, "")
                if name not in content["nodes"]:
                    raise InputError(
                        f"{quote(setting)} is not NODE.KEY: "
                        f"{unknown('node', name, content['nodes'])}"
                    )
                table = content["nodes"][name]
                for part in tables:
                    table = table.setdefault(part, {})
                    require(isinstance(table, dict), f"{quote(setting)}: {part} is not a table")
                table[key] = value
            return cls(content, folder, path, seed)

    def __reduce__(self) -> tuple[type["Launch"], tuple[object, ...]]:
        return Launch, (self.content, self.folder, self.path, self.seed)

    def _build(self, name: str, **context: Unpack[DriverContext]) -> Node:
        table = self._unchecked.nodes[name]
        with located(f"nodes.{name}"):
            require(
                re.fullmatch(r"\w[\w\-]{0,39}", name) and name != "end",
                'a node\'s name is up to 40 letters, digits, "_" and "-", and not "end"',
            )
            require(isinstance(table.get("kind"), str), '"kind" is missing')
            kind = node_class(table["kind"], self.folder)
        settings = validate(kind.Settings, table, f"nodes.{name}")
        with located(f"nodes.{name}"):
            return kind(settings, Context(name, self.folder, self.seed, **context))

    def host(self, name: str, **context: Unpack[DriverContext]) -> Host:
        if name not in self.nodes:
            raise InputError(f"{self.path}: {unknown('node', name, self.nodes)}")
        node = self._build(name, **context)
        if isinstance(node, Recorder):
            takers = [name for name, other in self.nodes.items() if other.replayed]
            node.borrowed = [(self.inputs[one], shape_for(self.nodes[one])) for one in takers]
            node.commands = [topic for one in takers for topic in self.commands[one]]
        return Host(node)

    def files_read(self) -> list[Path]:
        return [path for node in self.nodes.values() for path in node.files_read()]

    def publisher(self, topic: str) -> str | None:
        """The node of this file that publishes a topic."""
        if topic.startswith(JOURNAL):
            topic = f"{topic.removeprefix(JOURNAL)}/"
        name, slash, _ = topic.partition("/")
        return name if slash and name in self.nodes else None

    def upstream(self, name: str) -> list[str]:
        return list(dict.fromkeys(filter(None, map(self.publisher, self.inputs[name]))))

    def downstream(self, name: str) -> list[str]:
        return [other for other in self.nodes if name in self.upstream(other)]

    def outside_inputs(self, name: str) -> list[str]:
        return [topic for topic in self.inputs[name] if self.publisher(topic) is None]

    def sample_inputs(self, name: str) -> list[str]:
        others = (topic for topic in self.inputs[name] if topic not in self.commands[name])
        return [topic for topic in others if not topic.startswith(JOURNAL)]

    def lossless(self, name: str) -> bool:
        """Unless told, only recorders are, and nodes behind a source that does not keep time."""
        node = self.nodes[name]
        if node.settings.overload or isinstance(node, Source):
            return node.settings.overload == "lossless"
        sources = [self.nodes[one] for one in self.nodes if isinstance(self.nodes[one], Source)]
        return not node.replayed or any(source.settings.speed == 0 for source in sources)

    def _listen_to_everything(self, name: str) -> None:
        others = [other for other, node in self.nodes.items() if node.replayed]
        self.awaited[name] = [f"{other}/*" for other in others]
        self.inputs[name] = list(self.awaited[name])
        for other in others:
            self.inputs[name] += self.outside_inputs(other)
            self.connects[name] += self.connects[other]
        self.inputs[name], self.connects[name] = (
            list(dict.fromkeys(one)) for one in (self.inputs[name], self.connects[name])
        )

    def _journals_for(self, recorder: str) -> list[str]:
        """Of each node whose inputs it records, with some of its answers."""
        wanted, journals = self.inputs[recorder], []
        for name, node in self.nodes.items():
            answers = (f"{name}/{output}" for output in (*node.outputs, "status"))
            if (
                node.replayed
                and not isinstance(node, Source)
                and all(any_matches(wanted, topic) for topic in self.awaited[name])
                and any(any_matches(wanted, topic) for topic in answers)
                and name in self.upstream(recorder)
            ):
                journals.append(JOURNAL + name)
        return journals + [f"{JOURNAL}*"] * ("*" in wanted)

    def _check_inputs(self, name: str) -> None:
        require(self.awaited[name] or isinstance(self.nodes[name], Source), '"input" is missing')
        units = common_key(self.nodes[name].settings, "time_unit")
        for topic in units if isinstance(units, dict) else ():
            if not any_matches(self.inputs[name], topic):
                raise InputError(f"time_unit: {unknown('input', topic, self.inputs[name])}")
        offered = [
            f"{other}/{one}"
            for other, node in self.nodes.items()
            for one in (*node.outputs, "status")
        ]
        for topic in self.inputs[name]:
            inside = self.publisher(topic) is not None
            if inside and not any(matches(topic, one) for one in offered):
                raise InputError(f"input: {unknown('topic', topic, offered)}")
            require(
                topic and self.publisher(topic) != name,
                f"input: {quote(topic)} cannot be this node's input",
            )

    def check_connected(self) -> None:
        """Replay needs no publishers, so this is checked only before running live."""
        offered = [f"{other}/{one}" for other, node in self.nodes.items() for one in node.outputs]
        for name in self.nodes:
            for topic in self.outside_inputs(name) if not self.connects[name] else ():
                raise InputError(
                    f"{self.path}: nodes.{name}: input: {unknown('topic', topic, offered)} "
                    'For a publisher outside this file, give its address in "connect".'
                )

    def _check_addresses(self, name: str) -> None:
        settings = self.nodes[name].settings
        for address in [*settings.connect, *filter(None, [settings.address])]:
            addresses.check(address, binding=False)
        if settings.server_key:
            require(self.keys, "server_key needs a [keys] table, for this side's own key")
            read_public_key(self.folder / settings.server_key)
        if settings.bind:
            addresses.check(settings.bind, binding=True)
            require(
                addresses.is_local(settings.bind) or settings.insecure or self.keys,
                f"bind: anyone who can reach {settings.bind} could read it. Add a [keys] table "
                "(see `hybridest keys`), or say insecure = true.",
            )
            twins = [
                other for other, node in self.nodes.items() if node.settings.bind == settings.bind
            ]
            require(
                len(twins) == 1 or settings.address,
                f"bind: {' and '.join(twins)} have the same address",
            )

    def _in_order(self) -> list[str]:
        """Commands may come from a node further on."""
        needs = {
            name: []
            if isinstance(node, Source)
            else [one for one in map(self.publisher, self.sample_inputs(name)) if one]
            for name, node in self.nodes.items()
        }
        try:
            return list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            raise InputError(
                f"these nodes feed each other in a circle: {' → '.join(error.args[1])}"
            ) from None
