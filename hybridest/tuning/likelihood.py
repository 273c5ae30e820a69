"""The forward pass's log-likelihood as a function of the unknowns."""

import threading
from collections.abc import Sequence

import numpy as np

from hybridest.arrays import Matrix, Vector
from hybridest.dynamics.system import load_statistics
from hybridest.model.model import Model, parameter_places, statistics_with
from hybridest.smoothing import window as kernels
from hybridest.smoothing.forward.advance import load_rates
from hybridest.smoothing.options import SmootherOptions
from hybridest.smoothing.table import attach
from hybridest.smoothing.window import new_window
from hybridest.tuning.unknowns import Unknown, numbers_at

MOST_BLOCKS = 400


class Likelihood:
    """Gives a term for each block of samples, and may be called from several threads."""

    def __init__(
        self,
        model: Model,
        unknowns: Sequence[Unknown],
        tables: Sequence[Matrix],
        options: SmootherOptions,
    ) -> None:
        self._model, self._unknowns, self._tables, self._options = model, unknowns, tables, options
        self._local = threading.local()
        samples = sum(map(len, tables))
        self._blocks = np.arange(0, samples, -(-samples // MOST_BLOCKS))

    def __call__(self, z: Vector) -> Vector:
        numbers = numbers_at(self._model, self._unknowns, z)
        if not hasattr(self._local, "window"):
            self._local.window = new_window(self._model, 0, self._options)
        window, statistics = self._local.window, statistics_with(self._model, numbers)
        window.history.model_parameters[:] = [
            numbers.get(place, self._model.parameters[name])
            for name, place in parameter_places(self._model).items()
        ]
        load_statistics(window.system, statistics)
        load_rates(window.history.forward, statistics)
        terms = []
        for samples in self._tables:
            attach(window, samples)
            kernels.run(window, kernels.FILTER_TABLE, 0, len(samples))
            terms.append(window.log_likelihoods)
        return np.add.reduceat(
            np.nan_to_num(np.concatenate(terms), nan=-1e3, neginf=-1e3), self._blocks
        )
