"""The hybrid model: written once, used by the simulator, the smoother and the tuner.

The functions below the class are what the project's other packages may know of a model.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from hybridest.documents import parse_document, read_document, validate
from hybridest.errors import InputError, as_input_error, located, quote, require
from hybridest.files import replacing
from hybridest.model import linear
from hybridest.model.declarations import Key, Quantity, require_distinct
from hybridest.model.equations import Equations, parse_equations
from hybridest.model.from_filterpy import filterpy_keys
from hybridest.model.readings import sensor_columns
from hybridest.model.schema import ModelFile
from hybridest.model.statistics import Statistics, collect_statistics


class Model:
    """Modes with their dynamics, sensors, noise, and optionally guards. Immutable.

    `Model(states=[...], modes={...}, measurements={...})` takes the keys of a model file.
    """

    def __init__(self, **keys: Any) -> None:
        self._file = validate(ModelFile, keys)
        self._text: str | None = None
        self._equations = parse_equations(self._file)
        self._statistics = collect_statistics(self._file, self._equations)
        sensors = self._equations.measurements.values()
        self._measurements = tuple(name for one in sensors for name in sensor_columns(one))
        declared = self._equations.declared
        self._states, self._inputs = declared.states.columns, declared.inputs.columns
        self._outputs = self._equations.outputs.columns
        chances, published = (*self.modes, *part_modes_of(self)), (*self.states, *self.outputs)
        require_distinct("parts", [f"p_{mode}" for mode in chances])
        columns = Counter(["t", "mode", *(f"p_{mode}" for mode in chances), *published])
        columns.update(f"{name}_std" for name in published)
        for name in (name for name, count in columns.items() if count > 1):
            raise InputError(
                f"{'outputs' if name in self.outputs else 'states'}: {quote(name)} is also the "
                "name of a column of the estimate. Rename it."
            )
        require_distinct("measurements", self.measurements)
        require_distinct("inputs", self.inputs)
        for name in {"t", "timestamp"} & {*self.measurements, *self.inputs}:
            raise InputError(f"{quote(name)} names a sample's time, not a measurement or an input")

    @classmethod
    def load(cls, path: str | Path) -> "Model":
        text = read_document(path)
        with located(path):
            return cls.parse(text)

    @classmethod
    def parse(cls, text: str) -> "Model":
        """From the text of a model file."""
        model = cls(**parse_document(text))
        model._text = text
        return model

    @classmethod
    def from_matrices(
        cls,
        dynamics: ArrayLike | Mapping[str, ArrayLike],
        observation: ArrayLike,
        process_noise: ArrayLike,
        sensor_noise: ArrayLike,
        *,
        control: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        discrete: bool = False,
        states: Sequence[str] | None = None,
        measurements: Sequence[str] | None = None,
        inputs: Sequence[str] | None = None,
        **keys: Any,
    ) -> "Model":
        """dx/dt (or, if `discrete`, the next x) = A x + B u + offset, and y = H x.

        Each matrix is shared, or a stack with one for each mode; `dynamics` may map mode names to
        matrices. The noises are covariances: the process's for a second, or for a step if
        `discrete`. Other keys of a model file, such as `switching={"dwell": 1}`, pass through.
        """
        matrices = linear.Matrices(
            dynamics, observation, process_noise, sensor_noise, control, offset
        )
        with as_input_error("from_matrices"):
            found = linear.matrix_keys(matrices, discrete, states, measurements, inputs)
        return cls(**found | keys)

    @classmethod
    def from_filterpy(
        cls,
        imm: Any,
        *,
        states: Sequence[str] | None = None,
        measurements: Sequence[str] | None = None,
        inputs: Sequence[str] | None = None,
        modes: Sequence[str] | None = None,
        **keys: Any,
    ) -> "Model":
        """From a filterpy KalmanFilter or IMMEstimator: its matrices and current estimate.

        The names default to x0, x1..., z0, z1..., u0, u1... and mode0, mode1...
        """
        with as_input_error("from_filterpy"):
            found = filterpy_keys(imm, states, measurements, inputs, modes)
        return cls(**found | keys)

    @property
    def states(self) -> tuple[str, ...]:
        """Each number that is published: a vector's elements, and a rotation's seven columns."""
        return self._states

    @property
    def outputs(self) -> tuple[str, ...]:
        return self._outputs

    @property
    def parts(self) -> dict[str, tuple[str, ...]]:
        """The modes of each."""
        return {part.name: part.shown_modes for part in self._equations.parts}

    @property
    def units(self) -> dict[str, str]:
        """Of the measurements and inputs that state one."""
        return dict(self._equations.units)

    @property
    def modes(self) -> tuple[str, ...]:
        return tuple(self._file.modes)

    @property
    def inputs(self) -> tuple[str, ...]:
        return self._inputs

    @property
    def measurements(self) -> tuple[str, ...]:
        return self._measurements

    @property
    def parameters(self) -> dict[str, float]:
        return dict(self._equations.declared.values)

    @property
    def discrete(self) -> bool:
        return self._equations.discrete

    @property
    def has_guards(self) -> bool:
        return bool(self._equations.transitions)

    def to_dict(self) -> dict[str, Any]:
        return {"format": 1} | self._file.model_dump(
            by_alias=True, exclude_unset=True, exclude_none=True
        )

    def to_toml(self) -> str:
        """The model file. One that was loaded keeps its comments and layout."""
        import tomlkit

        return self._text or tomlkit.dumps(self.to_dict())

    def save(self, path: str | Path) -> None:
        with replacing(path) as scratch:
            scratch.write_text(self.to_toml(), encoding="utf-8")

    def with_parameters(self, **values: float | Sequence[float]) -> "Model":
        places, numbers = parameter_places(self), dict[Key, float]()
        for name, given in values.items():
            columns = self._equations.declared.parameters.find(name).by_column(given)
            with as_input_error(f"parameter {name}"):
                numbers |= {places[k]: float(value) for k, value in columns.items()}  # type: ignore[arg-type]
        return with_numbers(self, numbers)

    def without_guards(self) -> "Model":
        """The model as a smoother sees it that is told nothing of when or how it switches."""
        require(
            self._file.switching or self._file.jumps or not self._file.transitions,
            "without its guards this model could never switch. Add [switching] or [jumps].",
        )
        keys = self.to_dict() | {"transitions": []}
        for part in keys.get("parts", {}).values():
            part["transitions"] = []
        with located("without its guards"):
            return Model(**keys)

    def __reduce__(self) -> tuple[Callable[[str], "Model"], tuple[str]]:
        return Model.parse, (self.to_toml(),)

    def __repr__(self) -> str:
        return f"Model(states={self.states}, modes={self.modes}, measurements={self.measurements})"


def equations_of(model: Model) -> Equations:
    return model._equations


def statistics_of(model: Model) -> Statistics:
    return model._statistics


def part_modes_of(model: Model) -> tuple[str, ...]:
    return tuple(f"{name}_{mode}" for name, modes in model.parts.items() for mode in modes)


def parameter_places(model: Model) -> dict[str, Key]:
    """Where in the file each of `parameters` is."""
    known = model._equations.declared.parameters.with_elements()
    return {name: known[name].place for name in model.parameters}


def vector_columns(model: Model) -> dict[str, Quantity]:
    """The measurements and inputs that may come whole, under their own names."""
    both = model._equations.measurements | model._equations.declared.inputs
    return {name: one for name, one in both.items() if one.kind != "number"}


def with_numbers(model: Model, numbers: Mapping[Key, float]) -> Model:
    """The model with other numbers at these places in its file, whose comments are kept."""
    import tomlkit

    document = tomlkit.parse(model.to_toml())
    _put(document, numbers)
    return Model.parse(tomlkit.dumps(document))


def statistics_with(model: Model, numbers: Mapping[Key, float]) -> Statistics:
    """As `statistics_of(with_numbers(...))`, without parsing the formulas again."""
    keys = model.to_dict()
    _put(keys, numbers)
    return collect_statistics(ModelFile.model_validate(keys), model._equations)


def _put(document: dict[str, Any], numbers: Mapping[Key, float]) -> None:
    for (*tables, last), value in numbers.items():
        table: Any = document
        for name in tables:
            table = table[name]
        table[last] = float(value)
