"""Reading CSV beside pyarrow, and whole commands on long logs, start-up included."""

import tempfile
import timeit
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow.csv

from hybridest_nodes import read_log
from measure import command_cost, table

ROWS, COLUMNS = 300_000, 20
SIMULATED, ESTIMATED = 10**5, 10**6  # a longer log repeats those readings


def forms(folder: Path) -> Iterator[tuple[str, Path, dict[str, object]]]:
    """Each form's name, its file, and the options that pyarrow needs for it."""
    values = np.random.default_rng(0).standard_normal((ROWS, COLUMNS))
    cells = [",".join(f"{value:.6f}" for value in row) for row in values.tolist()]
    millis = 1_790_000_000_000 + 2 * np.arange(ROWS)
    times = {
        "Seconds": [f"{k / 500:.6f}" for k in range(ROWS)],
        "Epoch seconds, to the nanosecond": [f"{ms // 1000}.{ms % 1000:03}000001" for ms in millis],
        "ISO dates": millis.astype("datetime64[ms]").astype(str).tolist(),
    }
    header, path = "time," + ",".join(f"c{k}" for k in range(COLUMNS)), folder / "wide.csv"
    texts = {
        name: "\n".join([header, *map(",".join, zip(column, cells, strict=True)), ""])
        for name, column in times.items()
    }
    for name, text in texts.items():
        path.write_text(text)
        yield name, path, {}
    path.write_text(texts["Seconds"].replace(",", ";").replace(".", ","), newline="\r\n")
    options = {
        "parse_options": pyarrow.csv.ParseOptions(delimiter=";"),
        "convert_options": pyarrow.csv.ConvertOptions(decimal_point=","),
    }
    yield "Semicolons, decimal commas, CRLF", path, options


def best(work: Callable[[], object]) -> float:
    return min(timeit.repeat(work, number=1, repeat=3))


def beside_pyarrow(name: str, path: Path, options: dict[str, object]) -> list[object]:
    ours, theirs = (
        best(partial(read_log, path)),
        best(partial(pyarrow.csv.read_csv, path, **options)),
    )
    return [name, path.stat().st_size / 1e6, ours, theirs, ours / theirs]


def hopper_log(rows: int, folder: Path) -> Path:
    log = folder / f"{rows}.csv"
    if rows <= SIMULATED:
        command_cost("simulate", "hopper", "--duration", rows / 100, "-o", log)
        return log
    once = pyarrow.csv.read_csv(folder / f"{SIMULATED}.csv")
    whole = pyarrow.concat_tables([once] * (rows // SIMULATED))
    pyarrow.csv.write_csv(whole.set_column(0, "t", pyarrow.array(np.arange(rows) / 100)), log)
    return log


def commands(rows: int, folder: Path) -> list[object]:
    log = hopper_log(rows, folder)
    costs = [command_cost("inspect", log)]
    replaying = "replay", log, "--launch", "sensor", "-o", log.with_suffix(".mcap")
    if rows <= ESTIMATED:
        costs.append(command_cost("smooth", log, "--model", "hopper", "--no-guards"))
        costs.append(command_cost(*replaying, "--set", "leg.guards=false"))
    if rows <= SIMULATED:
        mapped = "--set", "leg.map.hip_pos=hip_pos"
        costs.append(command_cost(*replaying, "--set", "leg.guards=false", *mapped))
    shown = [f"{seconds:.1f} s, {memory:,.0f} MB" for seconds, memory in costs]
    return [f"{rows:,}", *shown, *["not run"] * (4 - len(shown))]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        table(
            "Time column, or form | MB | Ours, s | pyarrow, s | Ours ÷ pyarrow's",
            [beside_pyarrow(*form) for form in forms(folder)],
        )
        commands(1000, folder)  # compiles
        table(
            "Rows | `inspect` | `smooth` | `replay` | `replay`, a message at a time",
            [commands(rows, folder) for rows in (10**5, 10**6, 10**7)],
        )
