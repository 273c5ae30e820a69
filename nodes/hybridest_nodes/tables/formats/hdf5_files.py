"""Opening an HDF5 file and walking it, without ever being led to another file."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hybridest_nodes.extras import optional

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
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


def open_hdf5(path: Path) -> Any:
    return optional("h5py", "hdf5").File(path, "r")


def is_group(node: Any) -> bool:
    return isinstance(node, optional("h5py", "hdf5").Group)


def text_attribute(node: Any, name: str) -> str:
    values = np.ravel(node.attrs.get(name, ""))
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
