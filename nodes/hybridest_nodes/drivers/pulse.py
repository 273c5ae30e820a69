"""A count that a node raises while it is not stuck, in memory that its launcher shares."""

import mmap
import sys
import threading
import time
import traceback
from pathlib import Path

LOOK_EVERY = 0.2
_COMPILERS = ("numba.core.", "llvmlite.", "hybridest.native.")


class Pulse:
    def __init__(self, path: Path) -> None:
        with path.open("a+b") as file:
            if not file.tell():
                file.write(bytes(8))
                file.flush()
            self._count = memoryview(mmap.mmap(file.fileno(), 8)).cast("q")

    @property
    def count(self) -> int:
        return self._count[0]

    def beat(self) -> None:
        self._count[0] += 1

    def beat_while_compiling(self) -> None:
        """For a thread of its own. It sees users' own numba functions being compiled too."""
        main, seen = threading.main_thread().ident or 0, self.count
        while True:
            time.sleep(LOOK_EVERY)
            if self.count == seen:
                stack = traceback.walk_stack(sys._current_frames()[main])
                if any(f.f_globals.get("__name__", "").startswith(_COMPILERS) for f, _ in stack):
                    self.beat()
            seen = self.count
