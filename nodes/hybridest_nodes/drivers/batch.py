"""Replaying or tuning many logs, or sweeping a setting, on dask.distributed."""

import hashlib
import itertools
import json
import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hybridest.arrays import Progress
from hybridest.errors import InputError, require
from hybridest.files import replacing
from hybridest_nodes.drivers.replay import replay
from hybridest_nodes.extras import optional
from hybridest_nodes.launch_file import Launch
from hybridest_nodes.output_paths import check_outputs
from hybridest_nodes.refit.worker import attempt
from hybridest_nodes.tables.formats.messages import flatten
from hybridest_nodes.tables.options import ReadOptions
from hybridest_nodes.tables.reading import read_log
from hybridest_nodes.tables.samples import samples_for
from hybridest_nodes.tables.writing import write_csv
from hybridest_sim import load_model

if TYPE_CHECKING:
    from distributed import Client, LocalCluster

    from hybridest import Model


Row = dict[str, Any]


@dataclass(frozen=True)
class _Job:
    log: Path
    swept: Mapping[str, object]
    options: ReadOptions
    launch: Launch | None
    model: "Model | None"
    fit: Sequence[str]
    folder: Path

    @property
    def output(self) -> Path:
        """Named by all that the result depends on, so that any change makes it a new job."""
        files = [self.log, *(self.launch.files_read() if self.launch else ())]
        stamps = [
            (str(path), path.stat().st_size, path.stat().st_mtime_ns)
            for path in files
            if path.exists()
        ]
        digest = hashlib.sha256(
            repr((str(self.log), stamps, self._recipe(), self.options)).encode()
        ).hexdigest()[:10]
        stem = re.sub(r"[^\w\-]", "_", self.log.stem)[:80]
        return self.folder / f"{stem}-{digest}{'.mcap' if self.launch else '.toml'}"

    def _recipe(self) -> tuple[object, object]:
        if self.launch:
            return self.launch.content, self.launch.seed
        assert self.model is not None
        return self.model.to_toml(), self.fit

    def finished(self) -> Row | None:
        with suppress(OSError, ValueError):
            receipt = json.loads(self.output.with_suffix(".json").read_text())
            return receipt["row"] if receipt.get("format") == 1 and self.output.exists() else None
        return None

    def __call__(self) -> Row:
        output = self.output
        row = {"output": str(output)} | (
            self._replay(output) if self.launch else self._tune(output)
        )
        with replacing(output.with_suffix(".json")) as scratch:
            scratch.write_text(json.dumps({"format": 1, "row": row}))
        return row

    def _replay(self, output: Path) -> Row:
        assert self.launch
        done = replay(self.log, self.launch, output, self.options)
        return {"seconds": done.seconds} | dict(flatten(done.status))

    def _tune(self, output: Path) -> Row:
        from hybridest import tune

        assert self.model is not None
        table, data = samples_for(self.model, read_log(self.log, self.options))
        done = tune(self.model, [(table.t, data)], self.fit)
        done.model.save(output)
        row: Row = {
            "seconds": done.seconds,
            "log_likelihood": done.log_likelihood,
            "warnings": "; ".join(done.warnings),
        }
        return row | dict(
            flatten(
                {name: {"value": one.value, "std": one.std} for name, one in done.values.items()}
            )
        )


@contextmanager
def _cluster(scheduler: str | None, workers: int) -> Iterator["Client"]:
    distributed = optional("distributed", "cluster")
    if scheduler:
        try:
            client = distributed.Client(scheduler, timeout=10)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach the scheduler: {error}") from None
        with client:
            yield client
        return
    with local_cluster(workers) as cluster, distributed.Client(cluster) as client:
        yield client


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


def run_batch(
    logs: Sequence[str | Path],
    folder: str | Path,
    *,
    launch: str | Path | None = None,
    model: str | Path | None = None,
    fit: Sequence[str] = (),
    sweep: Mapping[str, Sequence[Any]] | None = None,
    options: ReadOptions | None = None,
    scheduler: str | None = None,
    workers: int = 2,
    seed: int = 0,
    progress: Progress | None = None,
) -> list[Row]:
    """Replays each log through a `launch` file, or tunes a `model` to each, for every combination
    in
    `sweep` (of NODE.KEY settings, or of the model's parameters). Writes folder/summary.csv, and
    returns its rows. With a `scheduler`, its workers must see the same paths."""
    require(
        (launch is None) != (model is None),
        "give a launch file to replay, or a model to tune, but not both",
    )
    require(
        workers >= 1 and (model or not fit), "workers must be at least 1, and fit needs a model"
    )
    place, jobs = Path(folder).absolute(), list[_Job]()
    for values in itertools.product(*(sweep or {}).values()):
        swept = dict(zip(sweep or {}, values, strict=True))
        require(
            launch or all(isinstance(value, int | float) for value in values),
            "a swept parameter takes numbers",
        )
        nodes = Launch.load(launch, swept, seed) if launch else None
        system = load_model(model).with_parameters(**swept) if model else None
        jobs += [
            _Job(Path(log).absolute(), swept, options or ReadOptions(), nodes, system, fit, place)
            for log in dict.fromkeys(logs)
        ]
    try:
        place.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot make the folder: {error.strerror}") from None
    check_outputs([place / "summary.csv"], logs)
    results = [row and {"status": "done before"} | row for row in (job.finished() for job in jobs)]
    if pending := [k for k, row in enumerate(results) if not row]:
        with _cluster(scheduler, min(workers, len(pending))) as client:
            futures = {client.submit(attempt, jobs[k], pure=False): k for k in pending}
            for count, future in enumerate(
                optional("distributed", "cluster").as_completed(futures), 1
            ):
                row = (
                    future.result()
                    if future.status == "finished"
                    else {"error": "its worker kept dying"}
                )
                results[futures[future]] = {"status": "failed" if "error" in row else "done"} | row
                if progress:
                    progress(count, len(futures))
    rows = [
        {"log": str(job.log), **job.swept, **(row or {})}
        for job, row in zip(jobs, results, strict=True)
    ]
    write_csv(
        place / "summary.csv",
        {key: [row.get(key) for row in rows] for key in dict.fromkeys(itertools.chain(*rows))},
    )
    return rows
