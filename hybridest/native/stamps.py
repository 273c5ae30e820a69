"""A hash of all that a module's machine code is made from."""

import hashlib
import re
import sys
from functools import cache
from pathlib import Path

import llvmlite
import numba

_IMPORT = re.compile(r"^from (hybridest[\w.]*) import (\w*)", re.MULTILINE)


@cache
def _read(file: str) -> tuple[str, list[str]]:
    """Its hash, and whatever it imports that may be a module of ours."""
    source = Path(file).read_text(encoding="utf-8")
    imports = [name for one in _IMPORT.findall(source) for name in (one[0], ".".join(one))]
    return hashlib.sha256(source.encode()).hexdigest(), imports


@cache
def source_stamp(module: str) -> str:
    sources: dict[str, str] = {}
    pending = [module]
    while pending:
        name = pending.pop()
        file = getattr(sys.modules.get(name), "__file__", None)
        if name in sources or file is None or file.endswith("__init__.py"):
            continue
        sources[name], imports = _read(file)
        pending += imports
    versions = numba.__version__, llvmlite.__version__, numba.config.BOUNDSCHECK
    text = repr((sorted(sources.items()), versions))
    return hashlib.sha256(text.encode()).hexdigest()[:16]
