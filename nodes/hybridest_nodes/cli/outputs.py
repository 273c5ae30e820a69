"""Checking a command's output paths before it does any work."""

from collections.abc import Iterable
from pathlib import Path

from hybridest.errors import require


def check(
    inputs: Iterable[str | Path | None], *outputs: Path | None, plot: Path | None = None
) -> None:
    from hybridest_nodes.output_paths import check_outputs

    require(
        plot is None or plot.suffix.lower() in (".png", ".svg", ".pdf"),
        f"{plot}: a plot's name ends in .png, .svg or .pdf",
    )
    check_outputs([*outputs, plot], inputs)
