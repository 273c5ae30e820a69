"""Options that several commands share, so that one idea has one name everywhere."""

import dataclasses
import functools
import inspect
import math
import tomllib
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from hybridest.errors import InputError, quote, require
from hybridest_nodes.tables.options import DateOrder, DecimalMark, ReadOptions, TimeUnit

if TYPE_CHECKING:
    from hybridest_nodes.tables.table import Table

Log = Annotated[Path, Argument(metavar="LOG", help="A table or a recording.")]
Logs = Annotated[list[Path], Argument(metavar="LOG...", help="Tables or recordings.")]
ModelName = Annotated[str, Option(metavar="FILE", help="A model file, or a built-in model's name.")]
Output = Annotated[
    Path | None, Option("--output", "-o", metavar="FILE", help="Write the result here.")
]
Plot = Annotated[
    Path | None,
    Option(
        metavar="FILE", help="Draw the result: .png, .svg, .pdf, or .html for a page that zooms."
    ),
]
AsJson = Annotated[bool, Option("--json", help="Print one JSON object instead of a summary.")]
Seed = Annotated[int, Option(min=0, help="Seeds everything random.")]
Duration = Annotated[float | None, Option(metavar="SECONDS", min=0, help="Stop after this long.")]
Guards = Annotated[bool, Option(help="Use the model's [[transitions]].")]
FittedParameters = Annotated[
    str | None, Option(metavar="A,B", help="Parameters to fit, beside the noise levels.")
]
Changes = Annotated[
    list[str] | None,
    Option("--set", metavar="NODE.KEY=VALUE", help="Override a key of the launch file."),
]


def pairs(option: str, words: Iterable[str] | None) -> dict[str, str]:
    found = {}
    for word in words or ():
        name, equals, value = word.partition("=")
        require(name.strip() and equals, f"{option} takes NAME=VALUE, not {quote(word)}")
        require(name.strip() not in found, f"{option} has {quote(name)} twice")
        found[name.strip()] = value.strip()
    return found


def number(option: str, text: str) -> float:
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise InputError(f"{option}: {quote(text)} is not a finite number")


def numbers(option: str, words: Iterable[str] | None) -> dict[str, float]:
    return {name: number(f"{option} {name}", text) for name, text in pairs(option, words).items()}


def numbers_or_lists(option: str, words: Iterable[str] | None) -> dict[str, float | list[float]]:
    """A list is written [1, 2, 3]."""
    return {
        name: [number(f"{option} {name}", one) for one in text[1:-1].split(",")]
        if text.startswith("[") and text.endswith("]")
        else number(f"{option} {name}", text)
        for name, text in pairs(option, words).items()
    }


def ranges(option: str, words: Iterable[str] | None) -> dict[str, tuple[float, float]]:
    found = {}
    for name, text in pairs(option, words).items():
        require(
            text.count(":") == 1, f"{option} takes NAME=LOW:HIGH, not {quote(f'{name}={text}')}"
        )
        low, high = (number(f"{option} {name}", end) for end in text.split(":"))
        found[name] = low, high
    return found


def toml_value(text: str) -> object:
    """A value as a launch file would have it; anything else is a string."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except ValueError:
        return text


def changes(words: Iterable[str] | None) -> dict[str, object]:
    return {key: toml_value(text) for key, text in pairs("--set", words).items()}


def columns_named(given: list[str] | None, known: Sequence[str] = ()) -> list[str]:
    """An option that may be repeated, or hold commas. A column's own name may hold them too."""
    return [name for text in given or () for name in ([text] if text in known else names(text))]


def only_column(option: str, given: list[str], known: Sequence[str]) -> str:
    chosen = columns_named(given, known)
    require(len(chosen) == 1, f"{option} takes one column here, and {len(chosen)} were given")
    return chosen[0]


def names(text: str | None) -> list[str]:
    return [name.strip() for name in (text or "").split(",") if name.strip()]


@dataclasses.dataclass
class Reading:
    """How to read a log."""

    time: Annotated[str | None, Option(metavar="COLUMN", help="The time column.")] = None
    map: Annotated[
        list[str] | None, Option(metavar="NAME=COLUMN", help="The column that stands for a name.")
    ] = None
    rate: Annotated[
        float | None, Option(metavar="HZ", help="For a log with sample numbers or no time.")
    ] = None
    time_unit: Annotated[TimeUnit | None, Option(help="The unit of a numeric time column.")] = None
    dates: Annotated[DateOrder | None, Option(help="How to read 01/02/2024.")] = None
    decimal: Annotated[DecimalMark | None, Option(help="The decimal mark.")] = None
    separator: Annotated[
        str | None, Option(metavar="CHAR", help='Between cells: a character, "tab" or "space".')
    ] = None
    encoding: Annotated[
        str | None, Option(metavar="NAME", help="Of a text file, such as cp1251.")
    ] = None
    topic: Annotated[
        list[str] | None, Option(metavar="NAME", help="A recording's topic, or a workbook's sheet.")
    ] = None

    def options(self) -> ReadOptions:
        return ReadOptions(
            **vars(self) | {"map": pairs("--map", self.map), "topic": self.topic or ()}
        )

    def read(self, path: Path) -> "Table":
        from hybridest_nodes.cli.terminal import working
        from hybridest_nodes.tables.reading import read_log

        with working(f"Reading {path}"):
            return read_log(path, self.options())


def with_option_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Shows typer the fields of each dataclass argument as options of their own."""
    signature, flat, groups = inspect.signature(command), [], dict[str, type]()
    for name, parameter in signature.parameters.items():
        if isinstance(parameter.annotation, type) and dataclasses.is_dataclass(
            parameter.annotation
        ):
            groups[name] = parameter.annotation
        else:
            flat.append(parameter.replace(kind=parameter.KEYWORD_ONLY))
    for group in groups.values():
        flat += [
            one.replace(kind=one.KEYWORD_ONLY)
            for one in inspect.signature(group).parameters.values()
        ]

    @functools.wraps(command)
    def regrouped(**values: object) -> None:
        for name, group in groups.items():
            values[name] = group(**{f.name: values.pop(f.name) for f in dataclasses.fields(group)})
        command(**values)

    regrouped.__signature__ = signature.replace(parameters=flat)  # type: ignore[attr-defined]
    regrouped.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return regrouped
