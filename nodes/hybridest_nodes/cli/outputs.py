"""A command's outputs: checking their paths before any work, and what its page is to say."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from hybridest.errors import require
from hybridest_nodes.cli.terminal import printable
from hybridest_nodes.extras import optional

if TYPE_CHECKING:
    from hybridest_nodes.plots.page.description import Summary


def check(
    inputs: Iterable[str | Path | None], *outputs: Path | None, plot: Path | None = None
) -> None:
    from hybridest_nodes.output_paths import check_outputs

    require(
        plot is None or plot.suffix.lower() in (".png", ".svg", ".pdf", ".html"),
        f"{plot}: a plot's name ends in .png, .svg, .pdf or .html",
    )
    check_outputs([*outputs, plot], inputs)
    if plot and plot.suffix.lower() == ".html":
        optional("plotly.offline", "html")


def report(output: Path | None, kept: str, *others: Path | None) -> str:
    """Which files were written, and how to get the main one."""
    written = ", ".join(str(path) for path in (output, *others) if path)
    said = [f"Wrote {written}."] * bool(written) + [f"Add -o FILE to keep {kept}."] * (not output)
    return " ".join(said)


def summary(
    command: str,
    subjects: Iterable[str | Path],
    lines: Iterable[str],
    notes: Iterable[str] = (),
    problems: Iterable[str] | None = None,
) -> "Summary":
    """Pages are passed around, so the title has the files' names without their folders."""
    from hybridest_nodes.plots.page.description import Summary

    return Summary(
        printable(f"hybridest {command}: {', '.join(Path(one).name for one in subjects)}"),
        list(map(printable, lines)),
        list(map(printable, notes)),
        None if problems is None else list(map(printable, problems)),
    )
