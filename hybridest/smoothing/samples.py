"""What users pass as samples, as rows of doubles."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from hybridest.arrays import Matrix
from hybridest.dynamics.structure import uses_time
from hybridest.errors import InputError, as_input_error, require, unknown
from hybridest.model.declarations import Quantity
from hybridest.model.model import Model, equations_of, vector_columns
from hybridest.model.readings import sensor_columns
from hybridest.times import one_number, to_numbers, to_seconds


class Columns(Protocol):
    """A mapping, a data frame or a structured array."""

    def __getitem__(self, name: str, /) -> ArrayLike: ...


class Samples(NamedTuple):
    table: Matrix
    """A row a sample: the time, the readings and the inputs."""
    origin: float
    """The seconds that were taken off the times."""
    dated: bool


def _labels(values: object) -> list[object] | None:
    if names := getattr(getattr(values, "dtype", None), "names", None):
        return list(names)
    if hasattr(values, "keys"):
        return list(values.keys())
    names = getattr(values, "column_names", None) or getattr(values, "columns", None)
    return None if names is None else list(names)


def _split_column(vector: Quantity, values: ArrayLike) -> dict[str, np.ndarray]:
    """From a matrix, or from a column of lists in which some may be missing."""
    columns = sensor_columns(vector)
    with as_input_error(f"column {vector.name}"):
        if getattr(values, "ndim", 1) != 2:
            rows = (_elements(vector, row) for row in values)  # type: ignore[union-attr]
            values = [[row.get(name) for name in columns] for row in rows]  # type: ignore[assignment]
    matrix = to_numbers(f"column {vector.name}", values)
    require(
        matrix.shape[1:] == (len(columns),),
        f"column {vector.name} has shape {matrix.shape}, but it is {vector.shape}, which takes "
        f"{len(columns)} numbers a row",
    )
    return {f"column {name}": matrix[:, k] for k, name in enumerate(columns)}


def _elements(vector: Quantity, value: object) -> dict[str, object]:
    return (
        {}
        if value is None or (isinstance(value, float) and value != value)
        else vector.by_column(value)
    )


def with_vectors_split(vectors: Mapping[str, Quantity], values: object) -> object:
    """A sample with names, in which each vector that came whole has its columns instead."""
    values = values._asdict() if hasattr(values, "_asdict") else values
    labels = _labels(values) or ()
    if vectors.keys().isdisjoint(labels):
        return values
    found = {str(name): values[name] for name in labels}  # type: ignore[index]
    for name in vectors.keys() & labels:
        found |= _elements(vectors[name], found.pop(name))
    return found


def as_samples(model: Model, t: ArrayLike, data: Columns) -> Samples:
    require(isinstance(model, Model), f"the model must be a Model, not {type(model).__name__}")
    labels = _labels(data)
    require(
        labels is not None or hasattr(data, "names"),
        f"data must be a dict or a data frame of columns, not {type(data).__name__}",
    )
    origin, since, dated = to_seconds("t", t)
    if uses_time(equations_of(model)):
        origin, since = 0.0, since + origin
    arrays = {"t": since}
    for name, vector in vector_columns(model).items():
        if name in (labels or ()):
            arrays |= _split_column(vector, data[name])
    for name in (*model.measurements, *model.inputs):
        if f"column {name}" in arrays:
            continue
        if (
            labels is not None
            and name not in labels
            and not (isinstance(data, Mapping) and name in data)
        ):
            raise InputError(
                "the model needs a column that the data lacks: "
                f"{unknown('column', name, map(str, labels))}"
            )
        arrays[f"column {name}"] = to_numbers(f"column {name}", data[name])
    for name, array in arrays.items():
        require(array.ndim == 1, f"{name} must have one dimension")
        require(len(array) == len(since), f"{name} has {len(array)} rows, but t has {len(since)}")
    require(len(since), "there are no samples")
    require(np.isfinite(since).all(), f"t is missing in row {np.argmin(np.isfinite(since))}")
    ordered = [since, *(arrays[f"column {name}"] for name in (*model.measurements, *model.inputs))]
    return Samples(np.column_stack(ordered), origin, dated)


def one_sample(columns: Sequence[str], values: object) -> list[float]:
    """From a mapping or a row with names, or from an array in the order of `columns`."""
    if hasattr(values, "_asdict"):
        values = values._asdict()
    labels = _labels(values)
    if labels is not None and (not labels or any(name in labels for name in columns)):
        found = [values[name] if name in labels else None for name in columns]  # type: ignore[index]
        return [math.fsum(one_number(*pair)) for pair in zip(columns, found, strict=True)]
    # A pandas row may be labelled by position.
    require(
        labels is None or (not isinstance(values, Mapping) and labels == list(range(len(labels)))),
        f"the sample has none of the model's columns ({', '.join(columns)})",
    )
    if values is None:
        return [math.nan] * len(columns)
    with as_input_error("the sample"):
        require(np.asarray(values).dtype.kind not in "US", "the sample must be numbers, not text")
    array = to_numbers("the sample", values)  # type: ignore[arg-type]
    require(
        array.size == len(columns) == max(array.shape, default=1),
        f"the sample has shape {array.shape}, but the model takes {len(columns)} "
        f"numbers: {', '.join(columns)}",
    )
    return array.ravel().tolist()
