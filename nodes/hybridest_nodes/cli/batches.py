"""Command `batch`."""

import os
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from hybridest_nodes.cli.options import (
    AsJson,
    FittedParameters,
    Logs,
    Reading,
    Seed,
    names,
    pairs,
    toml_value,
)
from hybridest_nodes.cli.terminal import finish, grid, say, working


def batch(
    logs: Logs,
    output: Annotated[
        Path, Option("--output", "-o", metavar="FOLDER", help="For the results and summary.csv.")
    ],
    reading: Reading,
    launch: Annotated[
        str | None, Option(metavar="FILE", help="Replay each log through this launch file.")
    ] = None,
    model: Annotated[
        str | None, Option(metavar="FILE", help="Or tune this model to each log.")
    ] = None,
    fit: FittedParameters = None,
    sweep: Annotated[
        list[str] | None,
        Option(metavar="KEY=A,B", help="Values for NODE.KEY, or for a model parameter."),
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="A dask scheduler. [default: a local cluster]")
    ] = None,
    workers: Annotated[
        int | None, Option(metavar="N", help="Of the local cluster. [default: a core each]")
    ] = None,
    wait: Annotated[
        float,
        Option(
            metavar="SECONDS",
            help="Give up after this long with no workers or no scheduler; inf never does.",
        ),
    ] = 300.0,
    strict: Annotated[
        bool, Option("--strict", help="Exit with status 1 if any job failed.")
    ] = False,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Replay or tune many logs, or sweep a setting, in parallel."""
    from hybridest_nodes import run_batch

    swept = {
        key: list(map(toml_value, names(text))) for key, text in pairs("--sweep", sweep).items()
    }
    with working("Running") as progress:
        rows = run_batch(
            logs,
            output,
            launch=launch,
            model=model,
            fit=names(fit),
            sweep=swept,
            options=reading.options(),
            scheduler=scheduler,
            workers=workers or os.cpu_count() or 1,
            seed=seed,
            progress=progress,
            wait=wait,
            notify=lambda text: say(f"note: {text}"),
        )
    shown = [
        (Path(row["log"]).name, *(row[key] for key in swept), row["status"], row.get("error", ""))
        for row in rows
    ]
    failed = sum(row["status"] == "failed" for row in rows)
    notes = {f"{Path(row['log']).name}: {row['notes']}": None for row in rows if row.get("notes")}
    lines = [grid(("log", *swept, "status", ""), shown), f"Wrote {output / 'summary.csv'}."]
    finish(
        as_json,
        {"jobs": rows, "failed": failed},
        lines,
        [*notes, *[f"{failed} of {len(rows)} jobs failed"] * bool(failed)],
    )
    if strict and failed:
        raise Exit(1)
