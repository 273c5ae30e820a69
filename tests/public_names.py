"""Everything that a user's program may rely on. Run this file to add new names to the list."""

import dataclasses
import importlib
import inspect
import tempfile
from pathlib import Path

import typer.main

from hybridest.documents import Section
from hybridest.model import schema
from hybridest_nodes import Launch, launch
from hybridest_nodes.cli.main import app
from hybridest_nodes.kinds.registry import KINDS, node_class
from hybridest_nodes.launch_file import shipped_files
from support import FIXTURES, never_starved, read_jsonl

LIST = FIXTURES / "public.txt"


def _arguments(name, call):
    for place, argument in enumerate(inspect.signature(call).parameters.values()):
        if argument.name != "self" and not argument.name.startswith("_"):
            position = place if argument.kind == argument.POSITIONAL_OR_KEYWORD else "keyword"
            yield f"{name}({argument.name}: {position})"


def _members(name, kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("hybridest")]
    members = {member for base in ours for member in vars(base)} - {"model_config"}
    if dataclasses.is_dataclass(kind):
        members |= {field.name for field in dataclasses.fields(kind)}
    for member in members:
        shown = not member.startswith("_")
        if shown:
            yield f"{name}.{member}"
        if (shown or member == "__init__") and inspect.isroutine(getattr(kind, member, None)):
            yield from _arguments(f"{name}.{member}", getattr(kind, member))


def python_names():
    for package in "hybridest", "hybridest.sklearn", "hybridest_sim", "hybridest_nodes":
        module = importlib.import_module(package)
        for short in module.__all__:
            name, thing = f"{package}.{short}", getattr(module, short)
            yield name
            if callable(thing):
                yield from (_members if inspect.isclass(thing) else _arguments)(name, thing)


def command_names():
    for name, command in typer.main.get_command(app).commands.items():
        for option in command.params:
            flags = [*option.opts, *option.secondary_opts]
            yield from (f"{name} {flag}" for flag in flags if flag.startswith("-"))


def key_names():
    yield from (f"launch {name}" for name in shipped_files())
    for kind in KINDS:
        yield from (f"{kind}.{key}" for key in node_class(kind, Path()).Settings.model_fields)
    for name, table in vars(schema).items():
        if inspect.isclass(table) and issubclass(table, Section) and not name.startswith("_"):
            yield from (f"{name}.{f.alias or key}" for key, f in table.model_fields.items())


def message_names():
    for name in sorted(shipped_files().keys() - {"sensor"}):
        with tempfile.TemporaryDirectory() as folder:
            brief = {"sim.duration": 3.0} if name == "quadruped" else {}
            nodes = Launch.load(name, {"sim.speed": 4} | brief | never_starved(name)).content[
                "nodes"
            ]
            log = {"kind": "recorder", "file": "run.jsonl"}
            launch(Launch({"nodes": nodes | {"log": log}}, folder))
            for message in read_jsonl(Path(folder) / "run.jsonl"):
                node, _, output = message.pop("topic").partition("/")
                if node in nodes:
                    yield from (f"{nodes[node]['kind']}/{output} {field}" for field in message)


GROUPS = {
    "python": python_names,
    "command": command_names,
    "key": key_names,
    "message": message_names,
}

if __name__ == "__main__":
    current = {f"{group} {name}" for group, names in GROUPS.items() for name in names()}
    LIST.write_text("\n".join(sorted(current | set(LIST.read_text().splitlines()))) + "\n")
