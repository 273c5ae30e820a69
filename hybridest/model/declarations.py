"""What a model file declares: its states, inputs and parameters, laid out as plain numbers."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from hybridest import limits
from hybridest.arrays import Vector
from hybridest.errors import located, quote, require, unknown
from hybridest.formula.parse import check_name, spelling
from hybridest.model.schema import Input, ModelFile, Numbers, Part, State

Key = tuple[str | int, ...]
Kind = Literal["number", "angle", "vector", "rotation"]
QUATERNION, EULER = ("w", "x", "y", "z"), ("roll", "pitch", "yaw")
TURNS = ("turn_x", "turn_y", "turn_z")


def shown(place: Key) -> str:
    steps = (f"[{step}]" if isinstance(step, int) else f".{step}" for step in place)
    return "".join(steps).lstrip(".")


class Quantity(NamedTuple):
    """`size` numbers from `first` on, in the array of its section. A rotation takes three."""

    name: str
    kind: Kind
    size: int
    first: int
    place: Key = ()

    @property
    def span(self) -> range:
        return range(self.first, self.first + self.size)

    @property
    def columns(self) -> list[str]:
        if self.kind == "rotation":
            return [f"{self.name}_{part}" for part in (*QUATERNION, *EULER)]
        return self.coordinates

    @property
    def readable(self) -> list[str]:
        """Its columns, but for a quaternion's."""
        return self.columns[-self.size :]

    @property
    def coordinates(self) -> list[str]:
        """A name for each of its numbers. A rotation's are small turns about the world's axes."""
        if self.kind in ("number", "angle"):
            return [self.name]
        ends = TURNS if self.kind == "rotation" else "xyz" if self.size <= 3 else range(self.size)
        return [f"{self.name}_{end}" for end in ends[: self.size]]

    @property
    def shape(self) -> str:
        return {"vector": f"a vector of {self.size}", "rotation": "a rotation"}.get(
            self.kind, "a number"
        )

    def elements(self) -> Iterator["Quantity"]:
        for k, name in enumerate(self.coordinates if self.kind == "vector" else ()):
            yield Quantity(name, "number", 1, self.first + k, (*self.place, k))

    def by_column(self, value: object) -> dict[str, object]:
        """A vector's elements, or a quaternion's, from a list or a map such as {x, y, z}."""
        if self.kind in ("number", "angle"):
            return {self.name: value}
        columns = self.columns[: 4 if self.kind == "rotation" else None]
        ends = [column.removeprefix(f"{self.name}_") for column in columns]
        if isinstance(value, Mapping) and value.keys() == {*ends}:
            value = [value[end] for end in ends]
        listed = isinstance(value, list | tuple) or np.ndim(value) > 0  # type: ignore[arg-type]
        require(
            listed and len(value) == len(columns),  # type: ignore[arg-type]
            f"{quote(self.name)} is {self.shape}, so it takes a list of {len(columns)} numbers, "
            f"not {quote(value)}",
        )
        return dict(zip(columns, value, strict=True))  # type: ignore[call-overload]

    def spread(self, numbers: Numbers) -> Vector:
        """One number for all its elements, or one for each."""
        if isinstance(numbers, list):
            require(
                len(numbers) == self.size,
                f"{quote(self.name)} is {self.shape}, so give one number"
                + f" or {self.size}" * (self.size > 1)
                + f", not {len(numbers)}",
            )
        return np.broadcast_to(np.array(numbers, float), self.size)


class Section(dict[str, Quantity]):
    """The quantities of one kind, in order."""

    def __init__(self, kind: str) -> None:
        super().__init__()
        self.kind, self.size = kind, 0

    def append(self, name: str, kind: Kind, size: int, place: Key) -> Quantity:
        require(name not in self, f"there are two {self.kind}s named {quote(name)}")
        self[name], self.size = Quantity(name, kind, size, self.size, place), self.size + size
        return self[name]

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(column for one in self.values() for column in one.columns)

    @property
    def coordinates(self) -> tuple[str, ...]:
        return tuple(name for one in self.values() for name in one.coordinates)

    def with_elements(self) -> dict[str, Quantity]:
        return {part.name: part for one in self.values() for part in one.elements()} | self

    def find(self, name: str, aliases: Mapping[str, str] | None = None) -> Quantity:
        """A whole quantity, or one element of a vector."""
        full = (aliases or {}).get(name, name)
        if full in self:
            return self[full]
        known = self.with_elements()
        if full not in known:
            own = [alias for alias, meant in (aliases or {}).items() if meant in known]
            raise unknown(self.kind, name, [*own, *known])
        return known[full]


class Scope(NamedTuple):
    """The file's top level, which has no name; or one of its parts."""

    name: str
    table: ModelFile | Part
    place: Key
    aliases: dict[str, str]  # from a part's own names to those that the whole model knows

    def full(self, name: str) -> str:
        return f"{self.name}_{name}" if self.name else name


@dataclass(frozen=True)
class Declarations:
    scopes: list[Scope]
    states: Section
    inputs: Section
    parameters: Section
    values: dict[str, float]  # of the parameters, by column
    low: Vector
    high: Vector


def _scopes(file: ModelFile) -> list[Scope]:
    scopes = [Scope("", file, (), {})]
    for kind, part in file.parts.items():
        for name in part.each or [kind]:
            with located(f"parts.{kind}"):
                check_name(name)
                taken = any(scope.name == name for scope in scopes)
                require(not taken, f"there are two parts named {quote(name)}")
            scopes.append(Scope(name, part, ("parts", kind), {}))
    require(len(scopes) <= limits.PARTS + 1, f"parts: there may be at most {limits.PARTS}")
    return scopes


def _entries(names: Sequence[str] | Mapping[str, object]) -> list[tuple[str, object]]:
    return list(names.items()) if isinstance(names, Mapping) else [(name, 1) for name in names]


def _shape(entry: object) -> tuple[Kind, int]:
    if entry in ("rotation", "angle"):
        return ("rotation", 3) if entry == "rotation" else ("angle", 1)
    size = entry.size if isinstance(entry, State | Input) else entry
    assert isinstance(size, int)
    return "vector" if size > 1 else "number", size


def for_this_part(scope: Scope, values: Mapping[str, object]) -> None:
    """Checks a table that has an entry for each of the parts in `each`."""
    assert isinstance(scope.table, Part)
    names = scope.table.each or [scope.name]
    for name in values.keys() - names:
        raise unknown("part", name, names)
    require(scope.name in values, f"{quote(scope.name)} is missing")


def declare(file: ModelFile) -> Declarations:
    scopes, owners = _scopes(file), dict[str, str]()
    states, inputs, parameters = map(Section, ("state", "input", "parameter"))
    values, bounds = list[float](), list[tuple[Vector, Vector]]()

    def claim(scope: Scope, section: str, name: str, full: str) -> None:
        with located(shown((*scope.place, section))):
            check_name(name)
            owner = owners.get(spelling(full))
            require(owner is None, f"{quote(full)} is already in {owner}")
            require(name not in scope.aliases, f"{quote(name)} is already a name of this part")
        owners[spelling(full)] = section
        scope.aliases.update({name: full} if scope.name else {})

    for scope in scopes:
        for key, section in ("states", states), ("inputs", inputs):
            for name, entry in _entries(getattr(scope.table, key)):
                claim(scope, key, name, scope.full(name))
                one = section.append(scope.full(name), *_shape(entry), (*scope.place, key, name))
                with located(shown(one.place)):
                    bounds += [_bounds(one, entry)] if section is states else []
        for name, given in scope.table.parameters.items():
            place: Key = (*scope.place, "parameters", name)
            if isinstance(given, dict):
                with located(shown(place)):
                    for_this_part(scope, given)
                full, given, place = scope.full(name), given[scope.name], (*place, scope.name)
            else:  # all the parts of a kind share it
                full = f"{scope.place[1]}_{name}" if scope.name else name
                if full in parameters and parameters[full].place == place:
                    scope.aliases[name] = full
                    continue
            claim(scope, "parameters", name, full)
            numbers = given if isinstance(given, list) else [given]
            parameters.append(full, "vector" if numbers is given else "number", len(numbers), place)
            values += numbers
        for name in scope.table.definitions:
            claim(scope, "definitions", name, scope.full(name))
        for name in scope.table.averages:
            claim(scope, "averages", name, scope.full(name))
        for name, full in list(scope.aliases.items()):
            whole = (states | inputs | parameters).get(full)
            for element in whole.elements() if whole else ():
                scope.aliases.setdefault(name + element.name.removeprefix(full), element.name)
    require(states.size, '"states" is missing, or names none')
    require(states.size <= limits.STATES, f"states: there may be at most {limits.STATES} numbers")
    require(inputs.size <= limits.SENSORS, f"inputs: there may be at most {limits.SENSORS} numbers")
    require_distinct("parameters", parameters.columns)
    low, high = map(np.concatenate, zip(*bounds, strict=True))
    named = dict(zip(parameters.columns, values, strict=True))
    return Declarations(scopes, states, inputs, parameters, named, low, high)


def require_distinct(place: str, columns: Sequence[str]) -> None:
    seen = set[str]()
    for name in columns:
        require(
            name not in seen,
            f"{place}: {quote(name)} is also the name of another column. Rename it.",
        )
        seen.add(name)


def _bounds(state: Quantity, entry: object) -> tuple[Vector, Vector]:
    given = entry if isinstance(entry, State) else State()
    low = state.spread(-np.inf if given.min is None else given.min)
    high = state.spread(np.inf if given.max is None else given.max)
    require((low < high).all(), "min must be below max")
    return low, high


def entry_at(file: ModelFile, place: Key) -> object:
    """What the file has there. A name in a plain list of states or inputs has nothing."""
    found: object = file
    for step in place:
        if isinstance(found, list):
            found = found[step] if isinstance(step, int) else None
        else:
            found = found[step] if isinstance(found, dict) else getattr(found, str(step), None)
    return found
