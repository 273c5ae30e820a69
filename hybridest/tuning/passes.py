"""Forward passes over logs, with other numbers in the model."""

import threading
import time
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hybridest.arrays import Matrix, Vector
from hybridest.dynamics.system import load_statistics
from hybridest.formula.machine_code import Routine, compile_routines
from hybridest.model.declarations import Key
from hybridest.model.model import Model, equations_of, statistics_with
from hybridest.smoothing import window as kernels
from hybridest.smoothing.forward.advance import load_rates
from hybridest.smoothing.options import SmootherOptions
from hybridest.smoothing.table import attach
from hybridest.smoothing.window import Window, new_window
from hybridest.tuning.delays import delays_at
from hybridest.tuning.points import Points
from hybridest.tuning.unknowns import parameters_at

# The clock is read after this many samples, so that a long log does not overrun the time limit.
CHUNK = 1024


class OutOfTimeError(Exception):
    """The deadline has passed."""


class Pass(NamedTuple):
    """By sample, over all the logs."""

    log_likelihoods: Vector
    surprises: Matrix
    excuses: Vector  # what taking sensors to be disturbed adds to the log-likelihoods


class Passes:
    """May be used from several threads. `deadline` is a time of `time.perf_counter`."""

    def __init__(self, model: Model, options: SmootherOptions) -> None:
        self.model, self.options, self.deadline = model, options, np.inf
        self._local = threading.local()

    def _window(self, numbers: Mapping[Key, float]) -> Window:
        if not hasattr(self._local, "window"):
            self._local.window = new_window(self.model, 0, self.options)
            # A noise level that the pass raised for itself would hide that it is too small.
            self._local.window.history.forward.measuring.most_agitation = 0.0
        window: Window = self._local.window
        statistics = statistics_with(self.model, numbers)
        window.history.model_parameters[:] = parameters_at(self.model, numbers)
        window.system.sensing.delay[:] = delays_at(self.model, numbers)
        load_statistics(window.system, statistics)
        load_rates(window.history.forward, statistics)
        return window

    def _filter(self, window: Window, first: int, last: int) -> None:
        for start in range(first, last, CHUNK):
            if time.perf_counter() >= self.deadline:
                raise OutOfTimeError
            kernels.run(window, kernels.FILTER_TABLE, start, min(start + CHUNK, last))

    def run(
        self, numbers: Mapping[Key, float], tables: Sequence[Matrix], shut: int | None = None
    ) -> Pass:
        """The guard numbered `shut`, in the order of `System.source`, is kept from firing."""
        window, found = self._window(numbers), []
        guards = window.system.guard_at.copy()
        if shut is not None:
            window.system.guard_at[shut] = self._never(np.diff(window.system.first_condition)[shut])
        try:
            for samples in tables:
                attach(window, samples)
                self._filter(window, 0, len(samples))
                found.append((window.log_likelihoods, window.surprises, window.excuses))
        finally:
            window.system.guard_at[:] = guards
        return Pass(*map(np.concatenate, zip(*found, strict=True)))

    def _never(self, conditions: int) -> int:
        """A guard's routine whose margins are all −1, with no rate and no gradient."""
        graph, size = equations_of(self.model).graph, len(self._local.window.system.jump_covariance)
        margins = [graph.add(-1.0)] * conditions + [graph.zero] * conditions
        return compile_routines(graph, [Routine(margins, [graph.zero] * conditions * size)])[0]

    def visit(self, numbers: Mapping[Key, float], tables: Sequence[Matrix], count: int) -> Points:
        """The likeliest estimate at about so many samples, drawn so as to miss no periodic part."""
        window, rng = self._window(numbers), np.random.default_rng(0)
        frames, share, found = window.history.frames, count / sum(map(len, tables)), []
        for table in tables:
            attach(window, table)
            rows = np.flatnonzero(rng.random(len(table)) < share).tolist()
            for before, row in pairwise([-1, *rows]):
                self._filter(window, before + 1, row + 1)
                frame = row % frames.depth
                mean = frames.mean[frame, np.argmax(frames.weight[frame, : frames.count[frame]])]
                found.append((table[row, 0], mean.copy(), frames.inputs[frame].copy()))
        return Points(*map(np.array, zip(*found, strict=True)))
