"""The files of an export. The solver in them is the IR that numba made for Python."""

import re
from typing import NamedTuple

from numba.core.compiler_lock import global_compiler_lock

from hybridest.embedding.device import new_device, serve
from hybridest.embedding.header import header_text
from hybridest.embedding.image import Image
from hybridest.embedding.interface import filled, model_object
from hybridest.embedding.objects import Target, archive
from hybridest.errors import quote, require
from hybridest.formula.machine_code import routine_sources
from hybridest.model.model import Model
from hybridest.native.indirect import address_for, compiled_entries
from hybridest.smoothing.options import SmootherOptions

EXAMPLE_FILES = ("main.c", "CMakeLists.txt")


class Library(NamedTuple):
    header: str
    archive: bytes
    memory: int
    """In bytes."""


def check_name(name: str) -> None:
    require(
        re.fullmatch(r"[A-Za-z]\w{0,63}", name, re.ASCII),
        f"{quote(name)} cannot begin a name in C: use a letter, then letters, digits and _",
    )


def build_library(
    model: Model, name: str, lag: int, options: SmootherOptions | None, target: Target
) -> Library:
    check_name(name)
    device = new_device(model, lag, options)
    serve_at = address_for(serve, device, 0, 0, 0.0)
    image = Image(device, {*routine_sources, *compiled_entries})
    used = dict.fromkeys([serve_at, *image.functions.values()])
    with global_compiler_lock:  # LLVM is not thread-safe
        solver = {
            at: target.entry_point(compiled_entries[at]) for at in used if at in compiled_entries
        }
        symbols = {at: member.symbols[0] for at, member in solver.items()}
        own = model_object(name, device, image, symbols, serve_at, target)
    return Library(
        header_text(name, model, lag, image.size), archive([own, *solver.values()]), image.size
    )


def example_files(name: str) -> dict[str, str]:
    return {file: filled(file, name=name, NAME=name.upper()) for file in EXAMPLE_FILES}
