"""Checking addresses, and making private ones."""

import fcntl
import hashlib
import ipaddress
import os
import re
import tempfile
from contextlib import AbstractContextManager
from pathlib import Path
from typing import IO

from hybridest.errors import InputError, quote, require
from hybridest.scratch import scratch_folder

_TCP = re.compile(r"tcp://(\[[0-9a-fA-F:]+\]|[\w.\-]+|\*):(\d{1,5})")
LONGEST_IPC_PATH = 100


def check(address: str, binding: bool) -> None:
    if address.startswith("ipc://"):
        require(
            6 < len(address.encode()) <= LONGEST_IPC_PATH + 6,
            f"{quote(address)}: an ipc path has 1 to {LONGEST_IPC_PATH} bytes",
        )
        return
    found = _TCP.fullmatch(address)
    require(
        found and 0 < int(found[2]) < 65536 and (binding or found[1] != "*"),
        f'{quote(address)} is not an address like "tcp://127.0.0.1:5556" or "ipc:///tmp/leg"',
    )


def is_local(address: str) -> bool:
    found = _TCP.fullmatch(address)
    if not found or found[1] == "localhost":
        return True
    try:
        return ipaddress.ip_address(found[1].strip("[]")).is_loopback
    except ValueError:
        return False


def to_connect(bind: str) -> str:
    return re.sub(r"//(\*|0\.0\.0\.0|localhost):", "//127.0.0.1:", bind).replace("[::]", "[::1]")


def _short_temporary_folder() -> str:
    folder = tempfile.gettempdir()
    return folder if len(folder.encode()) <= 40 else "/tmp"


def new_private_folder() -> AbstractContextManager[Path]:
    return scratch_folder(_short_temporary_folder())


def shared_private_folder(launch_file: Path) -> Path:
    """Where nodes of one file find each other when they are started one by one."""
    digest = hashlib.sha256(f"{os.getuid()}:{launch_file.resolve()}".encode()).hexdigest()[:12]
    folder = Path(_short_temporary_folder(), f"hybridest-{digest}")
    folder.mkdir(mode=0o700, exist_ok=True)
    mine = folder.lstat().st_uid == os.getuid() and not folder.is_symlink()
    require(mine, f"{folder} belongs to another user")
    return folder


def private_address(folder: Path, name: str) -> str:
    return f"ipc://{folder}/{hashlib.sha256(name.encode()).hexdigest()[:16]}"


def claim(address: str) -> IO[bytes] | None:
    """A second bind would silently take over an ipc path, so its owner holds a lock."""
    if not address.startswith("ipc://") or address[6] == "@":
        return None
    path = Path(address[6:])
    require(path.is_socket() or not path.exists(), f"cannot bind {address}: a file is there")
    try:
        lock = Path(f"{path}.lock").open("ab")  # noqa: SIM115
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        cause = "it is in use" if isinstance(error, BlockingIOError) else error.strerror
        raise InputError(f"cannot bind {address}: {cause}") from None
    return lock
