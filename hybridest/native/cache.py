"""Compiled code on disk. Loading damaged machine code would crash, so each entry has a checksum."""

import hashlib
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from hybridest.errors import InputError
from hybridest.files import replacing

_CHECKSUM_BYTES = 32


@cache
def cache_folder() -> Path:
    """$HYBRIDEST_CACHE, else the user's cache folder."""
    from platformdirs import user_cache_path

    return Path(os.environ.get("HYBRIDEST_CACHE") or user_cache_path("hybridest")).absolute()


def read_entry(name: str) -> bytes | None:
    """None if it is missing or damaged."""
    with suppress(OSError):
        stored = (cache_folder() / name).read_bytes()
        if stored[:_CHECKSUM_BYTES] == hashlib.sha256(stored[_CHECKSUM_BYTES:]).digest():
            return stored[_CHECKSUM_BYTES:]
    return None


def write_entry(name: str, content: bytes) -> None:
    """A full or read-only folder costs the next run its compile time, nothing more."""
    path = cache_folder() / name
    with suppress(OSError, InputError):
        path.parent.mkdir(parents=True, exist_ok=True)
        # Not beside the entry, whose folder may never be written to, and so swept, again.
        with replacing(path, cache_folder()) as scratch:
            scratch.write_bytes(hashlib.sha256(content).digest() + content)
