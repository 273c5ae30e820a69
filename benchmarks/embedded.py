"""The steps of an exported library, timed in C."""

import subprocess
import tempfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from hybridest.embedding.library import build_library
from hybridest.embedding.objects import Target
from hybridest_sim import load_model, simulate, walk_quadruped
from measure import table

SECONDS, RUNS = 60, 5


def row(name: str, log: Mapping[str, np.ndarray], lag: int) -> list[object]:
    model = load_model(name)
    library = build_library(model, "it", lag, None, Target(None, None))
    rows = np.column_stack([log[one] for one in ("t", *model.measurements, *model.inputs)])
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "it.h").write_text(library.header)
        Path(folder, "libit.a").write_bytes(library.archive)
        source, feed = Path(__file__).with_suffix(".c"), rows.tobytes()
        subprocess.run(["cc", "-O2", source, "-I.", "libit.a", "-lm"], cwd=folder, check=True)
        steps = np.array(
            [
                np.frombuffer(subprocess.check_output(f"{folder}/a.out", input=feed))
                for _ in range(RUNS)
            ]
        )
    opening, rest = steps[:, log["t"] < 1], steps[:, log["t"] >= 1]
    times = *np.percentile(rest, [50, 99.9]), rest.max(), rest.min(0).max(), opening.min(0).max()
    return [name, lag, library.memory / 1e6, *map(float, times)]


if __name__ == "__main__":
    hop = simulate(load_model("hopper"), SECONDS, seed=0)
    logs = {
        "hopper": {"t": hop.t, **hop.data},
        "quadruped": walk_quadruped(SECONDS, "trot", "flat", seed=0),
    }
    table(
        "Model | Lag | Memory, MB | Median, µs | 99.9% | Worst | Worst of the least | Opening",
        [row(name, log, lag) for name, log in logs.items() for lag in (0, 50)],
    )
