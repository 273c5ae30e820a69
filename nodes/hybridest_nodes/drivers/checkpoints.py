"""Checkpoint files, format 1: one msgpack map, replaced atomically."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import msgpack

from hybridest.errors import InputError, located, require
from hybridest.files import replacing, unreadable
from hybridest_nodes.host import Host
from hybridest_nodes.message import Message
from hybridest_nodes.wire.encoding import pack, unpack

FORMAT = 1


def packed_checkpoint(host: Host, **more: object) -> bytes:
    return pack({"format": FORMAT, "kind": host.settings.kind, "state": host.checkpoint(), **more})


def write_checkpoint(path: Path, content: bytes) -> None:
    with replacing(path) as scratch:
        scratch.write_bytes(content)


@contextmanager
def _damage_reported() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, msgpack.UnpackException):
        raise InputError("not a checkpoint, or a damaged one") from None


def restore_checkpoint(packed: bytes, host: Host) -> Message:
    with _damage_reported():
        content: Message = unpack(packed)
        require(content["format"] == FORMAT, "its format is newer than this release reads")
        require(content["kind"] == host.settings.kind, f"it is of a {content['kind']} node")
        host.restore(content["state"])
    return content


def load_checkpoint(path: Path, host: Host) -> Message:
    try:
        with located(path):
            return restore_checkpoint(path.read_bytes(), host)
    except InputError as error:
        raise InputError(f"{error}. Move it away to start afresh.") from None
    except OSError as error:
        raise unreadable(path, error) from None
