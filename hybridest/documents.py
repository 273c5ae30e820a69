"""Versioned TOML documents (model and launch files), checked against a pydantic schema."""

import re
import tomllib
import typing
from collections.abc import Callable, Mapping, Set
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from hybridest import limits
from hybridest.errors import InputError, quote, require, unknown
from hybridest.files import detect_encoding, unreadable


class Section(BaseModel):
    """A table of a document. Unknown keys, NaN and infinity are errors."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True, defer_build=True)


S = TypeVar("S", bound=BaseModel)
# Tags for a key that takes several forms.
FORMS = NUMBER, LIST, TEXT, TABLE = "<number>", "<list>", "<text>", "<table>"


def _is_text(value: object) -> bool:
    return isinstance(value, str) and not re.fullmatch(r"\s*[-+]?[\d._]+([eE][-+]?\d+)?\s*", value)


def form_of(*forms: str) -> Callable[[object], str]:
    """Tells which of the forms a value has. One that has none is checked as the first."""

    def tell(value: object) -> str:
        if isinstance(value, Mapping | BaseModel):
            form = TABLE
        elif isinstance(value, list | tuple | Set) or getattr(value, "ndim", 0) > 0:
            has_text = isinstance(value, list) and any(map(_is_text, value))
            form = TEXT if has_text and TEXT in forms else LIST
        else:
            form = TEXT if _is_text(value) else NUMBER
        return form if form in forms else forms[0]

    return tell


def read_document(path: str | Path) -> str:
    try:
        with Path(path).open("rb") as file:
            content = file.read(limits.DOCUMENT_BYTES + 1)
    except OSError as error:
        raise unreadable(path, error) from None
    require(
        len(content) <= limits.DOCUMENT_BYTES,
        f"{path}: larger than the limit of {limits.DOCUMENT_BYTES // 2**20} MiB",
    )
    text = content.decode(detect_encoding(content), errors="replace")
    return re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def parse_document(text: str, newest_format: int = 1) -> dict[str, Any]:
    try:
        content = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        advice = " Use straight quotes." if re.search("[“”‘’]", text) else ""
        raise InputError(f"not valid TOML: {error}.{advice}") from None
    require("format" in content, 'no format version. Put "format = 1" on the first line.')
    version = content["format"]
    require(
        version in range(1, newest_format + 1),
        f"format {quote(version)} is not one this release reads (the newest is {newest_format}). "
        "Upgrade hybridest.",
    )
    return content


def validate(schema: type[S], content: object, place: str = "") -> S:
    """`content` as a `schema`, or an InputError for its first fault."""
    try:
        return schema.model_validate(content)
    except ValidationError as failure:
        # A misspelt key is also a missing one, and the misspelling is the better clue.
        fault = min(failure.errors(), key=lambda one: one["type"] != "extra_forbidden")
    path = [step for step in fault["loc"] if step not in FORMS]
    if fault["type"] == "extra_forbidden":
        key = path.pop()
        cause = str(unknown("key", key, _keys_at(schema, path)))
    elif fault["type"] == "missing":
        cause = f"{quote(path.pop())} is missing"
    else:
        cause = fault["msg"].removeprefix("Value error, ").replace("Input should", "should")
        cause = re.sub(r"valid dictionary.*", "table", cause)
        if not isinstance(fault["input"], dict):
            cause += f" (found {quote(fault['input'])})"
    steps = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in path)
    where = (place + steps).lstrip(".")
    raise InputError(f"{where}: {cause}" if where else cause)


def _keys_at(schema: type[BaseModel], path: list[int | str]) -> list[str]:
    fields = {field.alias or name: field for name, field in schema.model_fields.items()}
    for position, step in enumerate(path):
        if step in fields and (inner := _section_in(fields[step].annotation)):
            return _keys_at(inner[0], path[position + 1 + inner[1] :])
    return list(fields)


def _section_in(annotation: object) -> tuple[type[BaseModel], int] | None:
    """The first table in a type, and how many lists and maps it lies in."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation, 0
    inner = next(filter(None, map(_section_in, typing.get_args(annotation))), None)
    return inner and (inner[0], inner[1] + (typing.get_origin(annotation) in (dict, list)))
