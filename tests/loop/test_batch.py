import json
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import psutil
import pytest
from distributed import Client

from hybridest_nodes import read_log
from hybridest_nodes.drivers.cluster import local_cluster
from support import PATIENCE, ask, cli, eventually, free_address, refusal, running


@pytest.fixture
def logs():
    for seed in 0, 1:
        ask("simulate", "ball", "--duration", 3, "--seed", seed, "-o", f"{seed}.csv")
    Path("l.toml").write_text(
        'format = 1\n[nodes.n]\nkind = "smoother"\nmodel = "ball"\ninput = "in"\n'
    )
    return "0.csv", "1.csv"


def test_one_bad_log_stops_nothing_and_finished_work_is_not_redone(logs):
    Path("bad.csv").write_text("t,other\n0,1\n")
    words = "batch", *logs, "bad.csv", "--launch", "l.toml", "--sweep", "n.lag=0,10", "-o", "out"
    jobs = ask(*words)["jobs"]
    assert [job["status"] for job in jobs] == ["done", "done", "failed"] * 2
    assert 'unknown column "height"' in jobs[2]["error"]
    ask("simulate", "ball", "--duration", 2, "-o", "1.csv")
    assert [job["status"] for job in ask(*words)["jobs"]] == ["done before", "done", "failed"] * 2
    assert read_log("out/summary.csv").text("n/received") == ["300", "200", ""] * 2


def test_a_given_scheduler_is_used_and_a_local_one_listens_only_on_loopback(logs):
    with local_cluster(1) as cluster:
        jobs = ask(
            "batch",
            *logs,
            "--model",
            "ball",
            "--fit",
            "g",
            "--scheduler",
            cluster.scheduler_address,
            "-o",
            "out",
        )["jobs"]
        processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
        listening = {
            one.laddr.ip
            for process in processes
            for one in process.net_connections()
            if one.status == "LISTEN"
        }
        assert cluster.scheduler.n_tasks == 2
    assert listening == {"127.0.0.1"}
    assert [job["g/value"] for job in jobs] == pytest.approx([9.81] * 2, abs=0.05)


def test_a_bad_sweep_is_refused_before_any_work(logs):
    assert 'Did you mean "lag"' in refusal(
        "batch", *logs, "--launch", "l.toml", "--sweep", "n.lags=1", "-o", "out"
    )
    assert not Path("out").exists()


GATE = """
import time
from pathlib import Path
from hybridest_nodes import Node, Settings

class Gate(Node):
    class Settings(Settings):
        number: int

    def start(self):
        self.context.path(f"started_{self.settings.number}").touch()
        while self.settings.number == 2 and not self.context.path("open").exists():
            time.sleep(0.02)
"""


@pytest.fixture
def gated():
    """A batch of two jobs, of which the second cannot end until the file `open` exists."""
    Path("log.csv").write_text("t,x\n0,1\n1,2\n")
    Path("gate.py").write_text(GATE)
    Path("l.toml").write_text('format = 1\n[nodes.n]\nkind = "gate.py:Gate"\ninput = "in"\n')
    return "batch", "log.csv", "--launch", "l.toml", "--sweep", "n.number=1,2", "-o", "out"


@contextmanager
def dask(*words):
    """A process of its own, so that it can be killed or frozen."""
    command = [sys.executable, "-m", "dask", *words, "--host", "127.0.0.1", "--no-dashboard"]
    with subprocess.Popen(
        [*command, "--dashboard-address", "127.0.0.1:0"], stderr=subprocess.DEVNULL
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def scheduler_at(address):
    return dask("scheduler", "--port", address.rpartition(":")[2])


def worker_of(address):
    return dask("worker", address, "--no-nanny", "--nthreads", "1")


def await_workers(address):
    with Client(address, timeout=PATIENCE) as client:
        client.wait_for_workers(1, PATIENCE)


def await_note(batch, text):
    assert any(text in line for line in batch.stderr), f"it never said: {text}"


def statuses():
    return read_log("out/summary.csv").text("status")


def test_only_strict_makes_a_failed_job_an_exit_status(gated):
    Path("open").touch()
    with local_cluster(1) as cluster:
        words = *gated, "--scheduler", cluster.scheduler_address, "--time-unit", "s"
        assert cli(*words, "--strict")[::2] == (0, "")
        assert cli(*words, "missing.csv")[0] == 0
        status, out, err = cli(*words, "missing.csv", "--strict", "--json")
    assert (status, json.loads(out)["failed"], err) == (1, 2, "note: 2 of 4 jobs failed\n")


def test_with_no_workers_it_says_so_and_gives_up(gated):
    with local_cluster(0) as cluster:
        address = cluster.scheduler_address
        status, _, err = cli(*gated, "--scheduler", address, "--wait", 0.3)
    note, error = err.splitlines()
    assert note == f"note: the scheduler at {address} has no workers. Waiting up to 0.3 s."
    assert "has no workers. Gave up after 0.3 s, with 2 of 2 jobs unfinished" in error
    assert (status, statuses()) == (1, ["unfinished"] * 2)


def test_an_endless_wait_can_be_interrupted_and_leaves_a_summary(gated):
    with (
        local_cluster(0) as cluster,
        running(*gated, "--scheduler", cluster.scheduler_address, "--wait", "inf") as batch,
    ):
        await_note(batch, "has no workers. Waiting with no limit.")
        batch.send_signal(signal.SIGINT)
        assert batch.wait(PATIENCE) != 0
    assert statuses() == ["unfinished"] * 2


@pytest.mark.parametrize(
    "victim, fate, complaint",
    [
        ("worker", signal.SIGKILL, "has no workers"),
        ("scheduler", signal.SIGKILL, "does not answer"),
        ("scheduler", signal.SIGSTOP, "does not answer"),
    ],
)
def test_a_cluster_lost_midway_loses_no_finished_job(gated, victim, fate, complaint):
    address = free_address()
    with scheduler_at(address) as scheduler, worker_of(address) as worker:
        await_workers(address)
        with running(*gated, "--scheduler", address, "--wait", 0.5) as batch:
            eventually(Path("started_2").exists)
            {"worker": worker, "scheduler": scheduler}[victim].send_signal(fate)
            err = batch.communicate(timeout=PATIENCE)[1]
    assert f"note: the scheduler at {address} {complaint}" in err
    assert f"error: the scheduler at {address} {complaint}. Gave up" in err
    assert "Traceback" not in err
    assert (batch.returncode, statuses()) == (1, ["done", "unfinished"])
    if victim == "worker":
        Path("open").touch()
        assert [job["status"] for job in ask(*gated)["jobs"]] == ["done before", "done"]


def test_it_carries_on_when_a_worker_comes_and_over_a_restart_of_the_scheduler(gated):
    address = free_address()
    with (
        scheduler_at(address) as scheduler,
        running(*gated, "--scheduler", address, "--wait", "inf") as batch,
    ):
        await_note(batch, "has no workers")
        with worker_of(address):
            await_note(batch, "Carrying on")
            eventually(Path("started_2").exists)
            scheduler.kill()
            await_note(batch, "does not answer")
        Path("open").touch()
        with scheduler_at(address), worker_of(address):
            assert batch.wait(PATIENCE) == 0
    assert statuses() == ["done"] * 2


@pytest.mark.parametrize("wait", [-1, "nan"])
def test_a_bad_wait_is_refused(gated, wait):
    assert "wait must be zero or more" in refusal(*gated, "--wait", wait)
