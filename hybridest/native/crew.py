"""Sharing jobs between this process and helpers on the other cores.

multiprocessing would run a user's script again in each helper, or fork a process with threads.
"""

import os
import pickle
import subprocess
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from queue import SimpleQueue
from threading import Thread
from typing import Self

from numba.core import config

Job = Callable[[], bytes]

# Each takes a third of a gigabyte, and repeats some of the others' work.
MOST_HELPERS = 3
_HELPER = "import sys; sys.path[:] = sys.argv[1:]; from hybridest.native.crew import serve; serve()"


def spare_cores() -> int:
    """No helper can start where Python is embedded in another program."""
    if getattr(sys, "frozen", False) or not Path(sys.executable or "").name.startswith("python"):
        return 0
    return int(config.NUMBA_NUM_THREADS) - 1  # by default, all that this process may use


class Crew:
    """Helpers begin at once. Whatever they leave or fail at is done here, by `results`."""

    def __init__(self, jobs: Sequence[Job]) -> None:
        self._jobs, self._waiting, self._done = jobs, deque(jobs), dict[Job, bytes]()
        self._helpers: list[tuple[subprocess.Popen[bytes], Thread]] = []

    def __enter__(self) -> Self:
        with suppress(OSError):
            for _ in range(min(len(self._jobs), MOST_HELPERS, spare_cores())):
                helper = subprocess.Popen(
                    [sys.executable, "-c", _HELPER, *map(str, sys.path)],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,
                )
                feeder = Thread(target=self._feed, args=[helper], daemon=True)
                feeder.start()
                self._helpers.append((helper, feeder))
        return self

    def __exit__(self, *_: object) -> None:
        for helper, feeder in self._helpers:
            helper.kill()
            feeder.join()

    def _take(self) -> Iterator[Job]:
        with suppress(IndexError):
            while True:
                yield self._waiting.popleft()

    def _feed(self, helper: "subprocess.Popen[bytes]") -> None:
        assert helper.stdin and helper.stdout
        with suppress(Exception), helper:
            try:
                for job in self._take():
                    pickle.dump(job, helper.stdin)
                    helper.stdin.flush()
                    self._done[job] = pickle.load(helper.stdout)
            finally:
                helper.kill()  # a fork of this process may be keeping its input open

    def results(self) -> Iterator[bytes]:
        """In the jobs' order."""
        for job in self._take():
            self._done[job] = job()
        for _, feeder in self._helpers:
            feeder.join()
        for job in self._jobs:
            yield self._done[job] if job in self._done else job()


def serve() -> None:
    """A helper's life. It ends with its input, even in the middle of a job."""
    jobs, out = SimpleQueue[Job](), sys.stdout.buffer
    sys.stdout = sys.stderr

    def listen() -> None:
        try:
            while True:
                jobs.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(0)

    Thread(target=listen, daemon=True).start()
    try:
        while True:
            pickle.dump(jobs.get()(), out)
            out.flush()
    finally:
        os._exit(1)
