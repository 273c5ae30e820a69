"""Decorators for numba kernels.

Kernels do not allocate or raise, and they never index from an array's end.

numba's own cache goes stale when a callee in another file changes, and writes beside the source.
Here an entry point is cached in the user's cache folder, under a hash of every source file of
this project that its module imports.
"""

import hashlib
import pickle
import sys
from collections.abc import Callable
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, compiler, registry, serialize, sigutils, types
from numba.core.runtime import rtsys

from hybridest.native.cache import read_entry, write_entry
from hybridest.native.linking import PART, PROGRAM, SMALL_PROGRAM, VECTORISED_PROGRAM
from hybridest.native.notices import compile_listeners
from hybridest.native.pieces import declare_piece
from hybridest.native.stamps import source_stamp

F = TypeVar("F", bound=Callable[..., Any])


class _Cache(caching.NullCache):
    """A file for each signature and processor."""

    def __init__(self, function: Callable[..., Any]) -> None:
        stamp = source_stamp(function.__module__)
        self._prefix = f"kernels/{function.__module__}-{stamp}/{function.__name__}"

    def _name(self, signature: Any, codegen: Any) -> str:
        arguments = sigutils.normalize_signature(signature)[0]
        identity = repr((arguments, codegen.magic_tuple(), sys.version))
        return f"{self._prefix}-{hashlib.sha256(identity.encode()).hexdigest()[:32]}.bin"

    def load_overload(self, signature: Any, context: Any) -> Any:
        if stored := read_entry(self._name(signature, context.codegen())):
            # All that machine code needs. The rest of numba's set-up takes most of a second.
            rtsys.initialize(context)
            return compiler.CompileResult._rebuild(context, *pickle.loads(stored))
        for listener in compile_listeners:
            listener()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if not result.library.has_dynamic_globals:  # addresses are good for one process only
            write_entry(self._name(signature, result.codegen), serialize.dumps(result._reduce()))


def _cached(function: F, pipeline: type, nogil: bool = True) -> F:
    options = {"error_model": "numpy", "nogil": nogil, "no_cfunc_wrapper": True, "_nrt": False}
    compiled = numba.njit(pipeline_class=pipeline, **options)(function)
    compiled._cache = _Cache(function)
    return cast(F, compiled)


def entry(function: F) -> F:
    """A kernel that Python calls."""
    return _cached(function, PROGRAM)


def locked_entry(function: F) -> F:
    """An entry that keeps Python's lock, so that it may look at Python's objects."""
    return _cached(function, PROGRAM, nogil=False)


def small_entry(function: F) -> F:
    """An entry for records that pass `promise_small`, whose sizes are then constants."""
    # Machine code is found by its function's name, so the two forms of one must not share it.
    twin = FunctionType(function.__code__, function.__globals__, f"{function.__name__}_small")
    twin.__qualname__ = twin.__name__
    return _cached(cast(F, twin), SMALL_PROGRAM)


def vectorised_entry(function: F) -> F:
    """An entry whose loops are long enough to be worth vectorising and unrolling."""
    return _cached(function, VECTORISED_PROGRAM)


class _InnerDispatcher(registry.CPUDispatcher):
    is_inner = True

    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        # Otherwise numba compiles a copy for each constant that a caller passes.
        return super().get_call_template(tuple(map(types.unliteral, arguments)), keywords)


def _inner(function: F, **options: bool) -> F:
    options |= {
        "nopython": True,
        "no_cpython_wrapper": True,
        "no_cfunc_wrapper": True,
        "_nrt": False,
    }
    settings = {"error_model": "numpy", **options}
    return cast(F, _InnerDispatcher(function, {}, settings, pipeline_class=PART))


def kernel(function: F) -> F:
    """A kernel that only other kernels call."""
    return _inner(function, forceinline=False)  # or it would inherit its first caller's setting


def inline(function: F) -> F:
    """A kernel so small, or with so many array arguments, that a call would cost more than it."""
    return _inner(function, forceinline=True)


def piece(function: F) -> F:
    """A large kernel, which another process may compile while this one compiles its callers.

    It is never inlined, and its types are those of its annotations.
    """
    if numba.config.BOUNDSCHECK:  # a piece has no way to report a failure
        return kernel(function)
    declare_piece(function, kernel(function))
    return function


def prepare(function: F, *arguments: Any) -> F:
    """Compiles an entry point for arguments like these; the result skips type dispatch."""
    signature = tuple(numba.typeof(argument) for argument in arguments)
    return cast(F, cast(Any, function).compile(signature))
