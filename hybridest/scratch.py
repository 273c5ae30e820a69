"""Folders for unfinished work. Those that a kill leaves are removed by the next process to come.

Whoever uses one holds a shared lock on it, which the system drops however a process ends. So a
folder whose lock can be had alone has no user. A process number could not tell that, being reused.
"""

import fcntl
import os
import re
import shutil
import time
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache
from pathlib import Path

_NAME = re.compile(r"\.hybridest-(?P<machine>[0-9a-f]{8})-[0-9a-f]{12}")
# On a shared disk another machine's lock may not show, so its folder must also be idle this long.
FOREIGN_IDLE_SECONDS = 7 * 24 * 3600


def _machine() -> str:
    return f"{zlib.crc32(os.fsencode(os.uname().nodename)):08x}"


@contextmanager
def _opened(folder: Path) -> Iterator[int]:
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


@contextmanager
def using(folder: Path) -> Iterator[None]:
    """Keeps a scratch folder from being swept away. FileNotFoundError if it has been."""
    with _opened(folder) as descriptor:
        with suppress(OSError):  # where nothing can be locked, nothing is swept either
            fcntl.flock(descriptor, fcntl.LOCK_SH)
        folder.lstat()  # the wait for the lock may have been a wait for a sweep
        yield


def _idle_seconds(folder: Path) -> float:
    return time.time() - max(path.lstat().st_mtime for path in (folder, *folder.iterdir()))


# Once a process: a node that saves a checkpoint each second cannot list a large folder each time.
@lru_cache
def _sweep(parent: Path) -> None:
    with suppress(OSError):
        for name in filter(None, map(_NAME.fullmatch, os.listdir(parent))):  # noqa: PTH208
            folder = parent / name[0]
            with suppress(OSError), _opened(folder) as descriptor:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                if name["machine"] == _machine() or _idle_seconds(folder) > FOREIGN_IDLE_SECONDS:
                    shutil.rmtree(folder)


@contextmanager
def scratch_folder(parent: str | Path) -> Iterator[Path]:
    """A new, private folder in `parent`, which goes with all that is in it when the block ends."""
    parent = Path(parent).absolute()
    _sweep(parent)
    with ExitStack() as stack:
        while True:
            folder = parent / f".hybridest-{_machine()}-{os.urandom(6).hex()}"
            folder.mkdir(mode=0o700)
            stack.callback(shutil.rmtree, folder, ignore_errors=True)
            with suppress(FileNotFoundError):  # another process swept it before it was locked
                stack.enter_context(using(folder))
                break
        yield folder
