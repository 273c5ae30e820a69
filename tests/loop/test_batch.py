from pathlib import Path

import psutil
import pytest

from hybridest_nodes import read_log
from hybridest_nodes.drivers.batch import local_cluster
from support import ask, refusal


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
