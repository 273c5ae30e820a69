"""Checkpoint files, format 1: one msgpack map, replaced atomically."""

from pathlib import Path

import msgpack

from hybridest.errors import InputError, located, require
from hybridest.files import replacing, unreadable
from hybridest_nodes.host import Host
from hybridest_nodes.wire.encoding import new_packer

FORMAT = 1


def save_checkpoint(path: Path, host: Host) -> None:
    content = new_packer()(
        {"format": FORMAT, "kind": host.settings.kind, "state": host.checkpoint()}
    )
    with replacing(path) as scratch:
        scratch.write_bytes(content)


def load_checkpoint(path: Path, host: Host) -> None:
    try:
        with located(path):
            content = msgpack.unpackb(path.read_bytes())
            require(content["format"] == FORMAT, "its format is newer than this release reads")
            require(content["kind"] == host.settings.kind, f"it is of a {content['kind']} node")
            host.restore(content["state"])
    except InputError as error:
        raise InputError(f"{error}. Move it away to start afresh.") from None
    except OSError as error:
        raise unreadable(path, error) from None
    except (ValueError, KeyError, TypeError, msgpack.UnpackException):
        raise InputError(
            f"{path}: not a checkpoint, or a damaged one. Move it away to start afresh."
        ) from None
