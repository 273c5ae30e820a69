"""Whole commands on long CSV logs, start-up included."""

import tempfile
from pathlib import Path

from measure import command_cost, table


def row(rows: int, folder: Path) -> list[object]:
    log = folder / f"{rows}.csv"
    command_cost("simulate", "hopper", "--duration", rows / 100, "-o", log)
    costs = [
        command_cost("inspect", log),
        command_cost("smooth", log, "--model", "hopper", "--no-guards"),
        command_cost(
            "replay",
            log,
            "--launch",
            "sensor",
            "--set",
            "leg.guards=false",
            "-o",
            log.with_suffix(".mcap"),
        ),
    ]
    return [f"{rows:,}", *(f"{seconds:.1f} s, {memory:.0f} MB" for seconds, memory in costs)]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        table(
            "Rows | `inspect` | `smooth` | `replay`", [row(n, Path(folder)) for n in (10**5, 10**6)]
        )
