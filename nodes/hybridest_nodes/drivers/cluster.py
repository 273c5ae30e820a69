"""Running jobs on dask.distributed, whose workers and scheduler may come and go."""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable, Generator, Iterator, Mapping
from concurrent.futures import CancelledError, Future
from contextlib import ExitStack, closing, suppress
from typing import TYPE_CHECKING

from hybridest.errors import InputError
from hybridest_nodes.extras import optional
from hybridest_nodes.node import Fatal, Message
from hybridest_nodes.refit.worker import Job, attempt

if TYPE_CHECKING:
    from distributed import Client, LocalCluster

POLL = 0.1
# Left alone, dask waits for a dead peer for half a minute or for ever.
ANSWER_PATIENCE = 2.0
CONNECT_PATIENCE = 10.0

NO_WORKERS, NO_ANSWER = "has no workers", "does not answer"


def local_cluster(workers: int) -> "LocalCluster":
    """Left to its defaults, dask serves its status pages on every interface."""
    loopback = "127.0.0.1:0"
    return optional("distributed", "cluster").LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=loopback,
        worker_dashboard_address=loopback,
        scheduler_kwargs={"dashboard": False, "dashboard_address": loopback},
        silence_logs=logging.CRITICAL,
    )


async def _outcome(task: Awaitable[Message]) -> Message | None:
    """None if the scheduler lost the task."""
    try:
        return await task
    except optional("distributed", "cluster").KilledWorker:
        return {"error": "its worker kept dying"}
    except (OSError, CancelledError):
        return None
    except Exception as error:
        return {"error": f"its worker could not run it: {type(error).__name__}: {error}"}


class _Submission:
    """Jobs at a scheduler. Those that it forgets, as in a restart, are submitted again."""

    def __init__(self, address: str, jobs: Mapping[int, Job]) -> None:
        self._address, self.unfinished = address, dict(jobs)
        self._outcomes: dict[int, Future[Message | None]] = {}
        try:
            self._client = self._connect(CONNECT_PATIENCE)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach the scheduler: {error}") from None

    def _connect(self, patience: float) -> "Client":
        return optional("distributed", "cluster").Client(self._address, timeout=patience)

    def obstacle(self) -> str | None:
        """What keeps the jobs from running, if anything does."""
        try:
            if self._client.status == "closed":
                self._client = self._connect(ANSWER_PATIENCE)
            if self._client.status != "running":
                self.close()
                return NO_ANSWER
            workers = self._client.nthreads(callback_timeout=ANSWER_PATIENCE)
        except (OSError, CancelledError):
            return NO_ANSWER
        return None if workers else NO_WORKERS

    def submit(self) -> None:
        """Results are fetched in the background, since a fetch from a lost worker never ends."""
        client = self._client
        for number, job in self.unfinished.items():
            if number not in self._outcomes:
                outcome = _outcome(client.submit(attempt, job, pure=False))
                self._outcomes[number] = asyncio.run_coroutine_threadsafe(
                    outcome, client.loop.asyncio_loop
                )

    def collect(self) -> Iterator[tuple[int, Message]]:
        for number in [number for number, outcome in self._outcomes.items() if outcome.done()]:
            if (result := self._outcomes.pop(number).result()) is not None:
                del self.unfinished[number]
                yield number, result

    def close(self) -> None:
        self._outcomes.clear()
        # A client that is closed while it tries to reconnect logs a traceback.
        silenced = optional("distributed", "cluster").utils.silence_logging_cmgr(logging.CRITICAL)
        with silenced, suppress(OSError):
            self._client.close(ANSWER_PATIENCE)


class _Patience:
    """Tells of each stall, and ends one that lasts for `wait` seconds."""

    def __init__(self, address: str, wait: float, notify: Callable[[str], None]) -> None:
        self._scheduler, self._wait, self._notify = f"the scheduler at {address}", wait, notify
        self._obstacle: str | None = None
        self._deadline = math.inf

    def observe(self, obstacle: str | None) -> None:
        now, earlier, self._obstacle = time.monotonic(), self._obstacle, obstacle
        if not obstacle:
            if earlier:
                self._notify(f"{self._scheduler} has workers. Carrying on.")
            return
        if not earlier:
            self._deadline = now + self._wait
        if now >= self._deadline:
            raise Fatal(f"{self._scheduler} {obstacle}. Gave up after {self._wait:g} s")
        if obstacle != earlier:
            left = self._deadline - now
            limit = "with no limit" if math.isinf(left) else f"up to {round(left, 1):g} s"
            self._notify(f"{self._scheduler} {obstacle}. Waiting {limit}.")


def run_jobs(
    jobs: Mapping[int, Job],
    scheduler: str | None,
    workers: int,
    wait: float,
    notify: Callable[[str], None],
) -> Generator[tuple[int, Message], None, None]:
    """Yields each job's number and result as it ends, from a `scheduler` or else from local
    `workers`. Raises Fatal once nothing could run for `wait` seconds on end."""
    with ExitStack() as stack:
        address = scheduler or stack.enter_context(local_cluster(workers)).scheduler_address
        submission = stack.enter_context(closing(_Submission(address, jobs)))
        patience = _Patience(address, wait, notify)
        while submission.unfinished:
            obstacle = submission.obstacle()
            patience.observe(obstacle)
            # An adaptive cluster starts no workers until it has jobs.
            if obstacle != NO_ANSWER:
                submission.submit()
            time.sleep(POLL)
            yield from submission.collect()
