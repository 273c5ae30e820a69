"""A background process that runs one job at a time, and is replaced if it dies."""

import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from multiprocessing.connection import Connection

from hybridest.errors import InputError
from hybridest_nodes.children import Child
from hybridest_nodes.node import Message

Job = Callable[[], Message]
WORKER_DIED = "the worker "


def attempt(job: Job) -> Message:
    """The job's result, or {"error": why}."""
    try:
        return job()
    except InputError as error:
        return {"error": str(error)}
    except Exception as error:
        return {"error": f"{type(error).__name__}: {error}"}


def _serve(connection: Connection) -> None:
    while True:
        connection.send(attempt(connection.recv()))


def _serve_when_idle(connection: Connection) -> None:
    # The first job compiles, and at the lowest priority a busy machine might never finish that.
    connection.send(attempt(connection.recv()))
    os.nice(19)
    with suppress(AttributeError, OSError):
        os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
    _serve(connection)


class Worker:
    """A thread does the talking, so that a large job or a slow process never holds up the node."""

    def __init__(self, warm_up: Job, idle: bool) -> None:
        self._serve = _serve_when_idle if idle else _serve
        self._warm_up, self._thread = warm_up, ThreadPoolExecutor(1)
        self._child: Child | None = None
        self._closed, self.restarts = False, 0
        self._ready = self._thread.submit(self._run, dict)

    def wait_until_ready(self) -> None:
        self._ready.result()

    def submit(self, job: Job) -> "Future[Message]":
        return self._thread.submit(self._run, job)

    def _run(self, job: Job) -> Message:
        cause = "was stopped"
        for _ in range(0 if self._closed else 2):
            jobs = [job] if self._child else [self._warm_up, job]
            child = self._child = self._child or Child(self._serve)
            try:
                for one in jobs:
                    child.send(one)
                    result: Message = child.connection.recv()
                return result
            except (EOFError, OSError):
                cause, self._child, self.restarts = child.cause_of_death(), None, self.restarts + 1
                child.kill()
                if self._closed:
                    break
        return {"error": WORKER_DIED + cause}

    def close(self) -> None:
        self._closed = True
        if child := self._child:
            child.process.kill()
        self._thread.shutdown()
        if self._child:
            self._child.kill()
