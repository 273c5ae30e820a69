"""Telling an application that a wait for the compiler is coming. This does not import numba."""

from collections.abc import Callable

compile_listeners: list[Callable[[], None]] = []
