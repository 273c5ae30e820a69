"""Talking to a person. Results go to standard output and all else to standard error.

Names come from users' files, so nothing here is read as markup or passed on as a control code.
"""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from hybridest.native.notices import compile_listeners

COMPILING = "Compiling what has not been used before. This takes up to a minute."


def printable(text: object) -> str:
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in str(text))


def say(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def announce_compiling() -> None:
    def once() -> None:
        compile_listeners.remove(once)
        say(COMPILING)

    compile_listeners.append(once)


def short(value: object) -> str:
    return f"{value:.5g}" if isinstance(value, float) else printable(value).replace("\n", " ")


def grid(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    cells = [[short(cell) for cell in row] for row in (header, *rows) if row]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def plain(value: object) -> Any:
    """Arrays, named tuples and dataclasses as the lists and maps of JSON."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if hasattr(value, "_asdict") or hasattr(value, "__dataclass_fields__"):
        value = value._asdict() if isinstance(value, tuple) else vars(value)  # type: ignore[attr-defined]
    if isinstance(value, Mapping):
        return {key: plain(one) for key, one in value.items() if not key.startswith("_")}
    return [plain(one) for one in value] if isinstance(value, list | tuple) else value


def finish(as_json: bool, result: object, lines: Iterable[str], notes: Iterable[str] = ()) -> None:
    """Prints a command's result, as JSON or as a summary."""
    for note in (notes := list(notes)):
        say(f"note: {note}")
    if as_json:
        from hybridest_nodes.recordings.strict_json import to_json

        print(to_json(plain(result) | {"notes": notes}))
    else:
        print(printable("\n".join(filter(None, lines))))


@contextmanager
def working(label: str) -> Iterator[Callable[..., None]]:
    """A progress bar on a terminal. Call what it yields with (done, total), and optionally text."""
    if not sys.stderr.isatty():
        yield lambda *_: None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.fields[detail]}", markup=False),
    )
    with progress.Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as bar:
        task = bar.add_task(printable(label), total=None, detail="")
        yield lambda done, total=None, detail="": bar.update(
            task, completed=done, total=total, detail=printable(detail)
        )
