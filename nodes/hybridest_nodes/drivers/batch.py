"""Replaying or tuning many logs, or sweeping a setting, on dask.distributed."""

import hashlib
import itertools
import json
import logging
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hybridest.arrays import Progress
from hybridest.errors import InputError, require
from hybridest.files import replacing
from hybridest_nodes.drivers.cluster import run_jobs
from hybridest_nodes.drivers.replay import replay
from hybridest_nodes.launch_file import Launch
from hybridest_nodes.node import Fatal
from hybridest_nodes.output_paths import check_outputs
from hybridest_nodes.tables.formats.messages import flatten
from hybridest_nodes.tables.options import ReadOptions
from hybridest_nodes.tables.reading import read_log
from hybridest_nodes.tables.samples import samples_for
from hybridest_nodes.tables.writing import write_csv
from hybridest_sim import load_model

if TYPE_CHECKING:
    from hybridest import Model


Row = dict[str, Any]
_LOGGER = logging.getLogger(__name__)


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
        if row := self.finished():  # the cluster lost the answer, and asks again
            return row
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
        return {"seconds": done.seconds, "notes": "; ".join(done.notes)} | dict(
            flatten(done.status)
        )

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
            "notes": "; ".join(table.notes),
        }
        return row | dict(
            flatten(
                {name: {"value": one.value, "std": one.std} for name, one in done.values.items()}
            )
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
    wait: float = 300.0,
    notify: Callable[[str], None] = _LOGGER.warning,
) -> list[Row]:
    """Replays each log through a `launch` file, or tunes a `model` to each, for every combination
    in `sweep` (of NODE.KEY settings, or of the model's parameters). Writes folder/summary.csv, and
    returns its rows. With a `scheduler`, its workers must see the same paths.

    `notify` is told when there are no workers or the scheduler has gone. After `wait` seconds of
    that, which may be infinite, it writes the summary and raises Fatal."""
    require(wait >= 0, "wait must be zero or more seconds, or inf for no limit")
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
    summary = place / "summary.csv"
    check_outputs([summary], logs)
    results = {
        k: {"status": "done before"} | row for k, job in enumerate(jobs) if (row := job.finished())
    }
    pending = {k: job for k, job in enumerate(jobs) if k not in results}
    try:
        if pending:
            with closing(
                run_jobs(pending, scheduler, min(workers, len(pending)), wait, notify)
            ) as ended:
                for count, (k, row) in enumerate(ended, 1):
                    results[k] = {"status": "failed" if "error" in row else "done"} | row
                    if progress:
                        progress(count, len(pending))
    except (Fatal, KeyboardInterrupt) as stop:
        rows = _summarise(jobs, results, summary)
        if isinstance(stop, KeyboardInterrupt):
            raise
        left = sum(row["status"] == "unfinished" for row in rows)
        raise Fatal(
            f"{stop}, with {left} of {len(rows)} jobs unfinished. Wrote {summary}. "
            "Run it again to resume, with a longer --wait if the cluster is slow to start."
        ) from None
    return _summarise(jobs, results, summary)


def _summarise(jobs: Sequence[_Job], results: Mapping[int, Row], path: Path) -> list[Row]:
    rows = [
        {"log": str(job.log), **job.swept, **(results.get(k) or _unreported(job))}
        for k, job in enumerate(jobs)
    ]
    write_csv(
        path, {key: [row.get(key) for row in rows] for key in dict.fromkeys(itertools.chain(*rows))}
    )
    return rows


def _unreported(job: _Job) -> Row:
    """A worker may have finished it, and gone before it could say so."""
    row = job.finished()
    return {"status": "done"} | row if row else {"status": "unfinished"}
