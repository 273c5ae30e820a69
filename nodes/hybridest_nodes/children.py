"""Child processes: fresh interpreters that talk over a pipe and do not outlive their parent."""

import importlib
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe

# An orphan gets this long to close its files.
ORPHAN_GRACE = 3.0
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Child:
    """Runs `function(connection)`. In its own process group, so that only the parent hears Ctrl-C
    and can stop its children in order."""

    def __init__(self, function: Callable[[Connection], None]) -> None:
        self.connection, theirs = Pipe()
        words = function.__module__, function.__name__, theirs.fileno(), os.getpid()
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, *map(str, words)],
            stdin=subprocess.DEVNULL,
            pass_fds=[theirs.fileno()],
            process_group=0,
            env=_ONE_THREAD | os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        )
        theirs.close()

    def send(self, message: object) -> None:
        with suppress(OSError):  # if it has died, reading will say so
            self.connection.send(message)

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()
        self.connection.close()

    def cause_of_death(self) -> str:
        code = self.process.wait()
        return (
            f"was killed by {signal.Signals(-code).name}"
            if code < 0
            else f"exited with status {code}"
        )


def _die_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.2)
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(ORPHAN_GRACE)
    os._exit(1)


def _main(module: str, function: str, descriptor: str, parent: str) -> None:
    signal.signal(signal.SIGTTOU, signal.SIG_IGN)
    threading.Thread(target=_die_with, args=(int(parent),), daemon=True).start()
    with suppress(EOFError, BrokenPipeError, ConnectionResetError):
        getattr(importlib.import_module(module), function)(Connection(int(descriptor)))


if __name__ == "__main__":
    _main(*sys.argv[1:])
