"""The lock by which a recording that is being written is told from one that was cut short."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from hybridest.errors import InputError, require


def hold(file: IO[bytes]) -> None:
    with suppress(OSError):  # a file that cannot be locked can still be written
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def release(file: IO[bytes]) -> None:
    with suppress(OSError):
        fcntl.flock(file, fcntl.LOCK_UN)


@contextmanager
def alone_with(path: Path) -> Iterator[IO[bytes]]:
    """Opens a recording for reading, unless it is being written."""
    busy = "it is still being written. Stop its recorder, or wait for it to finish."
    with path.open("rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(busy) from None
        require(os.path.samestat(os.fstat(file.fileno()), path.stat()), busy)
        yield file
