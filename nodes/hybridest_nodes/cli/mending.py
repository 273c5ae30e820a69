"""Command `mend`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit

from hybridest.errors import InputError
from hybridest_nodes.cli.options import AsJson
from hybridest_nodes.cli.terminal import finish, say, working

Recordings = Annotated[list[Path], Argument(metavar="FILE...", help="Recordings: .mcap or .jsonl.")]


def mend(files: Recordings, as_json: AsJson = False) -> None:
    """Make whole the recordings that a killed recorder left."""
    from hybridest_nodes.recordings import mending

    results, lines, refused = [], [], []
    for path in files:
        try:
            with working(f"Mending {path}"):
                done = mending.mend(path)
        except InputError as error:
            say(f"error: {error}")
            refused.append(str(path))
            continue
        results.append({"file": str(path)} | vars(done))
        lines.append(
            f"{path}: mended. Messages kept: {done.messages:,}. Bytes cut off: {done.bytes_cut:,}."
            if done.changed
            else f"{path}: already whole. Messages: {done.messages:,}."
        )
    if results:
        finish(as_json, {"files": results, "refused": refused}, lines)
    if refused:
        raise Exit(2)
