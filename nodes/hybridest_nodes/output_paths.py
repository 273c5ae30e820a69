"""Keeping outputs off inputs, and off each other."""

import os
from collections.abc import Iterable
from pathlib import Path

from hybridest.errors import require


def check_outputs(
    outputs: Iterable[str | Path | None], inputs: Iterable[str | Path | None]
) -> None:
    """Call it before the work, so that a bad path costs no time."""
    taken = [Path(one) for one in inputs if one is not None and Path(one).exists()]
    earlier = set()
    for output in (Path(one) for one in outputs if one is not None):
        for source in taken:
            same = output.exists() and output.samefile(source)
            require(
                not same,
                f"{output}: it is also an input, and would be overwritten. Choose another name.",
            )
        require(os.path.realpath(output) not in earlier, f"{output}: it is named for two outputs")
        require(not output.is_dir(), f"{output}: it is a folder")
        require(output.parent.is_dir(), f"{output}: the folder {output.parent} does not exist")
        earlier.add(os.path.realpath(output))
