"""Opening an HDF5 file and walking it, without ever being led to another file."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from hybridest.errors import require
from hybridest_nodes.extras import optional

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_HEAP, _HEAP_ENTRY = b"GCOL\x01\0\0\0", struct.Struct("<H6xQ")
_SEARCHED_AT_ONCE = 2**22
_MOST_LINKS = 16
_MOST_PACKED = 10_000  # gzip manages about 1000 to 1
_ELSEWHERE = "kept in another file, which is not opened"


class Unread(NamedTuple):
    """Stands for something in a file that cannot be columns."""

    cause: str


def is_hdf5(path: Path) -> bool:
    """A user block may come first. Its size is a power of two, from 512."""
    size, offset = path.stat().st_size, 0
    with path.open("rb") as file:
        while offset < size:
            file.seek(offset)
            if file.read(len(_SIGNATURE)) == _SIGNATURE:
                return True
            offset = max(512, 2 * offset)
    return False


def _heap_starts(file: BinaryIO, size: int) -> Iterator[int]:
    for first in range(0, size, _SEARCHED_AT_ONCE):
        file.seek(first)
        block = file.read(_SEARCHED_AT_ONCE + len(_HEAP) - 1)
        found = block.find(_HEAP)
        while found >= 0:
            yield first + found
            found = block.find(_HEAP, found + 1)


def _check_heaps(path: Path) -> None:
    """The library loops for ever, deaf to Ctrl-C, on a heap of strings with a wrong size in it."""
    size = path.stat().st_size
    with path.open("rb") as file:
        for start in _heap_starts(file, size):
            file.seek(start + len(_HEAP))
            length = int.from_bytes(file.read(8), "little")
            heap, at = file.read(length - 16) if 16 <= length <= size - start else b"", 0
            while at + _HEAP_ENTRY.size <= len(heap):
                index, stated = _HEAP_ENTRY.unpack_from(heap, at)
                step = _HEAP_ENTRY.size + stated + -stated % 8 if index else stated
                require(0 < step <= len(heap) - at, f"it is damaged, near byte {start + at}")
                at += step


def open_hdf5(path: Path) -> Any:
    h5py = optional("h5py", "hdf5")
    _check_heaps(path)
    return h5py.File(path, "r")


def is_group(node: Any) -> bool:
    return isinstance(node, optional("h5py", "hdf5").Group)


def text_attribute(node: Any, name: str) -> str:
    values = np.ravel(node.attrs.get(name, node.attrs.get(name.capitalize(), "")))
    text = values[0] if len(values) == 1 else ""
    text = text.decode(errors="replace") if isinstance(text, bytes) else text
    return text.strip() if isinstance(text, str) else ""


def storage_fault(dataset: Any) -> str | None:
    """Why its values must not be read, if so."""
    if not isinstance(dataset, optional("h5py", "hdf5").Dataset):
        return "a type, with no data"
    if dataset.external or dataset.is_virtual:
        return _ELSEWHERE
    if dataset.shape is None:
        return "empty"
    stored = dataset.id.get_storage_size()
    if dataset.nbytes > _MOST_PACKED * stored and (not stored or dataset.nbytes > 10**8):
        return "set aside, but hardly or never written"
    return None


def _follow(group: Any, path: str, links: list[str]) -> Any:
    """A step at a time, since a soft link may lead through an external one."""
    h5py, node = optional("h5py", "hdf5"), group["/"] if path.startswith("/") else group
    for step in (step for step in path.split("/") if step not in ("", ".")):
        link = node.get(step, getlink=True) if is_group(node) else None
        if link is None or len(links) > _MOST_LINKS:
            return Unread("a link that leads nowhere")
        if isinstance(link, h5py.SoftLink):
            links.append(link.path)
            node = _follow(node, link.path, links)
        else:
            node = node[step] if isinstance(link, h5py.HardLink) else Unread(_ELSEWHERE)
        if isinstance(node, Unread):
            break
    return node


def members(group: Any) -> Iterator[tuple[str, Any]]:
    """Each is a group, a dataset or an Unread."""
    for name in group:
        node = _follow(group, name, []) if isinstance(name, str) else Unread("a name not in UTF-8")
        yield str(name), node
