"""A whole MCAP file from another's chunks, which are not unpacked."""

import os
import shutil
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO

from hybridest_nodes.recordings.mcap_bytes import OPENING, Contents, Entry, pack_chunk


def copy_chunks(
    source: IO[bytes], target: IO[bytes], contents: Contents, extra: Sequence[Entry] = ()
) -> None:
    target.write(b"".join((OPENING, *contents.schemas.values(), *contents.channels.values())))
    moved = []
    for chunk in contents.chunks:
        moved.append(replace(chunk, offset=target.tell()))
        source.seek(chunk.offset)
        target.write(source.read(chunk.index_offsets()[1] - chunk.offset))
    if extra:
        channels, nanoseconds, data = zip(*extra, strict=True)
        chunk, packed = pack_chunk(channels, nanoseconds, data, final=True)
        moved.append(replace(chunk, offset=target.tell()))
        target.write(packed)
    target.write(replace(contents, chunks=moved).ending(target.tell()))


def rebuild(path: Path, contents: Contents, extra: Sequence[Entry] = ()) -> None:
    """The caller holds the file's lock. The file stays as it was until its copy is on the disk."""
    path = path.resolve()
    # One name for every attempt, so that those that are killed do not fill the disk.
    scratch = path.with_name(f".{path.name}.part")
    scratch.unlink(missing_ok=True)
    try:
        with path.open("rb") as source, scratch.open("xb") as target:
            shutil.copymode(path, scratch)
            copy_chunks(source, target, contents, extra)
            target.flush()
            os.fsync(target.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)
