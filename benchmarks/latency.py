"""Round trips through a node, beside a bare ZeroMQ echo."""

import time

import numpy as np

from hybridest_sim import load_model, simulate, switching_data
from measure import megabytes, table
from wire import SMOOTHER, wired

COUNT = 4000
IDENTIFIER = (
    'kind = "identifier"\ny = "y"\nx = ["a", "b", "c", "d", "e"]\nmodes = 3\nwindow = 500\n'
)


def trips(settings: str | None, data: dict[str, np.ndarray]) -> list[object]:
    times = []
    with wired(settings) as wire:
        for k in range(COUNT):
            message = {"timestamp": k / 100} | {name: float(v[k]) for name, v in data.items()}
            start = time.perf_counter()
            wire.send(message)
            wire.receive()
            times.append(1e6 * (time.perf_counter() - start))
            time.sleep(0.001)
        children = wire.process.children(recursive=True)
        background = sum((child.cpu_times().user for child in children), 0.0)
        return [*np.percentile(times[COUNT // 2 :], [50, 99]), megabytes(wire.process), background]


if __name__ == "__main__":
    hopper = simulate(load_model("hopper"), COUNT / 100).data
    x, y, *_ = switching_data(3, 5, COUNT)
    plant = dict(zip("abcde", x.T, strict=True)) | {"y": y}
    cases = {
        "Bare echo": (None, hopper),
        "Smoother, lag 50": (SMOOTHER, hopper),
        "Identifier, no search": (IDENTIFIER + "node_limit = 1\nrefit_every = 1000000", plant),
        "Identifier, searching": (IDENTIFIER + "node_limit = 1000000000", plant),
    }
    rounds = np.median([[trips(*case) for case in cases.values()] for _ in range(3)], axis=0)
    table(
        "Node | Median, µs | 99th percentile | Memory, MB | Background CPU, s | Median ÷ echo's",
        ([name, *row, row[0] / rounds[0, 0]] for name, row in zip(cases, rounds, strict=True)),
    )
