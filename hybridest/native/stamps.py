"""A hash of all that a module's machine code is made from, which leaves out comments and layout."""

import ast
import hashlib
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import llvmlite
import numba

from hybridest.native.cache import read_entry, write_entry

# What is remembered of a file holds only for this parser and these rules.
_RULES = hashlib.sha256(sys.version.encode() + Path(__file__).read_bytes()).digest()


def _is_docstring(node: object) -> bool:
    """Or any other text that stands alone, as under an attribute."""
    match node:
        case ast.Expr(ast.Constant(str())):
            return True
    return False


def _imports(tree: ast.Module) -> Iterator[str]:
    """Not those inside functions, which may or may not have been loaded yet."""
    for statement in tree.body:
        if isinstance(statement, ast.Import):
            yield from (one.name for one in statement.names)
        elif isinstance(statement, ast.ImportFrom) and statement.module:
            yield statement.module
            yield from (f"{statement.module}.{one.name}" for one in statement.names)


def _summarise(source: bytes) -> bytes:
    tree = ast.parse(source)
    for node in ast.walk(tree):
        for _, value in ast.iter_fields(node):
            if isinstance(value, list):
                value[:] = [one for one in value if not _is_docstring(one)]
    ours = (name for name in _imports(tree) if name.startswith("hybridest"))
    return " ".join([hashlib.sha256(ast.dump(tree).encode()).hexdigest(), *ours]).encode()


@cache
def _read(file: str) -> list[str]:
    """The hash of its syntax tree, then whatever it imports that may be a module of ours.

    Parsing every file would slow each start, so this is cached under the hash of the file's bytes.
    """
    source = Path(file).read_bytes()
    name = f"sources/{hashlib.sha256(_RULES + source).hexdigest()[:32]}"
    if (summary := read_entry(name)) is None:
        write_entry(name, summary := _summarise(source))
    return summary.decode().split()


@cache
def source_stamp(module: str) -> str:
    sources: dict[str, str] = {}
    pending = [module]
    while pending:
        name = pending.pop()
        file = getattr(sys.modules.get(name), "__file__", None)
        if name in sources or file is None or file.endswith("__init__.py"):
            continue
        sources[name], *imports = _read(file)
        pending += imports
    versions = numba.__version__, llvmlite.__version__, numba.config.BOUNDSCHECK
    text = repr((sorted(sources.items()), versions))
    return hashlib.sha256(text.encode()).hexdigest()[:16]
