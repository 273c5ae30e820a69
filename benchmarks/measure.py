"""Clocks, memory and tables."""

import multiprocessing
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from multiprocessing.connection import Connection
from pathlib import Path
from typing import ParamSpec, TypeVar

import numpy as np
import psutil

COMMAND = [sys.executable, "-m", "hybridest_nodes"]
P = ParamSpec("P")
T = TypeVar("T")


def timed(call: Callable[P, T], *args: P.args, **options: P.kwargs) -> tuple[T, float]:
    start = time.perf_counter()
    return call(*args, **options), time.perf_counter() - start


def _pass_back(pipe: Connection, call: Callable[..., object], args: Sequence[object]) -> None:
    pipe.send(call(*args))


def apart(seconds: float, call: Callable[..., T], *args: object) -> T | None:
    """Calls a peer in its own process. None if it ran out of time."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_pass_back, args=(theirs, call, args))
    process.start()
    theirs.close()
    try:
        return ours.recv() if ours.poll(seconds) else None
    finally:
        process.kill()
        process.join()


def megabytes(process: psutil.Process | None = None) -> float:
    return (process or psutil.Process()).memory_info().rss / 1e6


def peak_megabytes() -> float:
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def command_cost(*words: object, **options: object) -> tuple[float, float]:
    """The seconds and peak megabytes of a hybridest command."""
    start, peak = time.perf_counter(), 0.0
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with psutil.Popen([*COMMAND, *map(str, words)], **quiet, **options) as process:
        while process.poll() is None:
            peak = max(peak, megabytes(process))
            time.sleep(0.005)
        if process.returncode:
            raise RuntimeError(f"hybridest {words[0]} ended with status {process.returncode}")
    return time.perf_counter() - start, peak


def public_data(name: str) -> Path:
    """Public data sets are not shipped. Unless HYBRIDEST_DATA is set, the group is skipped."""
    folder = os.environ.get("HYBRIDEST_DATA")
    if not folder:
        print(f"Skipped: set HYBRIDEST_DATA to a folder that has {name}", file=sys.stderr)
        sys.exit(0)
    if not Path(folder).is_dir():
        sys.exit(f"HYBRIDEST_DATA: {folder} is not a folder")
    if not Path(folder, name).exists():
        sys.exit(f"HYBRIDEST_DATA: {folder} has no {name}")
    return Path(folder, name)


def geometric_mean(values: Sequence[float]) -> float:
    return float(np.exp(np.mean(np.log(values))))


def figure(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"


def table(header: str, rows: Iterable[Sequence[object]]) -> None:
    print(f"\n| {header} |\n|{' --- |' * (header.count('|') + 1)}")
    for row in rows:
        print(f"| {' | '.join(map(figure, row))} |")
    print(flush=True)
