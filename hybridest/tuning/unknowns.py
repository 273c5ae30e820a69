"""Which numbers of a model are tuned, and on what scale."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from hybridest.arrays import Vector
from hybridest.errors import unknown
from hybridest.model.declarations import Key
from hybridest.model.model import Model, equations_of, parameter_places

# A weak prior keeps what the log does not determine near where the climb began: a factor of about
# 20 for a noise level, and ten times its size for a parameter.
LOG_PRIOR, PARAMETER_PRIOR = 3.0, 10.0
# A level's variable goes no further than this, so that its square stays finite.
LOG_REACH = 60.0


class Unknown(NamedTuple):
    """The search variable is the logarithm of a level over its guess. For the rest it is the change
    from the guess, in `unit`s. A switching chance is a level before its row is made to sum to one.
    """

    key: Key
    guess: float
    # A parameter, threshold or delay; or a level: sensor, process, rate, chance, jump or fixed.
    role: str
    parameter: str = ""
    unit: float = 0.0  # by default, the size of the guess
    bounds: tuple[float, float] = (-np.inf, np.inf)  # of the search variable
    places: tuple[float, ...] = ()  # where a threshold is worth trying

    @property
    def name(self) -> str:
        return self.parameter or ".".join(map(str, self.key))

    @property
    def is_swept(self) -> bool:
        return self.role in ("threshold", "delay")

    @property
    def is_level(self) -> bool:
        return self.role != "parameter" and not self.is_swept

    @property
    def prior(self) -> float:
        if self.is_level:
            return LOG_PRIOR
        return PARAMETER_PRIOR if self.unit or self.guess else 1e4

    def value(self, z: float) -> float:
        z = min(max(z, self.bounds[0]), self.bounds[1])
        if self.is_level:
            return float(self.guess * np.exp(min(max(z, -LOG_REACH), LOG_REACH)))
        value = float(self.guess + z * self.slope(z))
        return max(value, 0.0) if self.role == "delay" else value

    def slope(self, z: float) -> float:
        return self.value(z) if self.is_level else self.unit or abs(self.guess) or 1.0


def _remainder(row: list[float], own: int) -> int:
    """The chance in a row of the switching matrix that is whatever the others leave."""
    return own if row[own] else int(np.argmax(row))


def _each(key: Key, levels: object, role: str) -> Iterator[Unknown]:
    """A level may be one number or a list of them. One that is a formula is not a level."""
    if isinstance(levels, list):
        yield from (Unknown((*key, k), level, role) for k, level in enumerate(levels))
    elif isinstance(levels, float | int):
        yield Unknown(key, levels, role)


def _has_spread(constraint: dict[str, Any]) -> bool:
    std = constraint["std"]
    return not isinstance(std, str) and bool(np.all(np.greater(constraint.get("spread", 0), std)))


def _scope_levels(own: Key, keys: dict[str, Any], states: Sequence[str]) -> Iterator[Unknown]:
    """Those of the file's top level, or of a part."""
    modes = keys.get("modes", {"main": {}})
    for place, table in [
        (own, keys),
        *(((*own, "modes", name), mode) for name, mode in modes.items()),
    ]:
        for name, sensor in table.get("measurements", {}).items():
            used = place != own or not all(
                "std" in mode.get("measurements", {}).get(name, ()) for mode in modes.values()
            )
            if used and "std" in sensor:
                yield from _each((*place, "measurements", name, "std"), sensor["std"], "sensor")
        for name, level in table.get("noise", {}).items():
            if place != own or not all(name in mode.get("noise", ()) for mode in modes.values()):
                yield from _each((*place, "noise", name), level, "process")
        for name, constraint in table.get("constraints", {}).items():
            # With no spread to be judged against, a looser constraint would always seem likelier.
            proper = place == own or len(modes) == 1 or _has_spread(constraint)
            yield from _each(
                (*place, "constraints", name, "std"),
                constraint["std"],
                "process" if proper else "fixed",
            )
        for k, row in enumerate(table.get("covariance", ())):
            yield Unknown((*place, "covariance", states[k]), max(row[k], 0) ** 0.5, "process")
        if (
            "dwell" in table
            and len(modes) > 1
            and (place != own or not all("dwell" in k for k in modes.values()))
        ):
            yield Unknown((*place, "dwell"), table["dwell"], "rate")
    for name, entry in keys["inputs"].items() if isinstance(keys.get("inputs"), dict) else ():
        if isinstance(entry, dict) and "noise" in entry:
            yield from _each((*own, "inputs", name, "noise"), entry["noise"], "process")


def _levels(model: Model) -> Iterator[Unknown]:
    keys, states = model.to_dict(), equations_of(model).declared.states.coordinates
    yield from _scope_levels((), keys, states)
    for name, part in keys.get("parts", {}).items():
        yield from _scope_levels(("parts", name), part, states)
    for source, row in zip(model.modes, keys.get("switching", {}).get("matrix", ()), strict=False):
        for k, (target, chance) in enumerate(zip(model.modes, row, strict=True)):
            if k != _remainder(row, model.modes.index(source)):
                yield Unknown(("switching", "matrix", source, target), chance, "chance")
    if len(model.modes) > 1 and "dwell" in keys.get("switching", ()):
        yield Unknown(("switching", "dwell"), keys["switching"]["dwell"], "rate")
    if "jumps" in keys:
        yield Unknown(("jumps", "interval"), keys["jumps"]["interval"], "rate")
        for name, size in keys["jumps"]["std"].items():
            yield from _each(("jumps", "std", name), size, "jump")


def unknowns_of(model: Model, fit: Sequence[str], keep: Sequence[str]) -> list[Unknown]:
    """The named parameters, and every level that is not zero or kept."""
    declared, places = equations_of(model).declared.parameters, parameter_places(model)
    fit = [column for name in fit for column in declared.find(name).columns]
    settings = model.to_dict().get("tuning", {})
    keep = [*keep, *settings.get("keep", ())]
    levels = [one for one in _levels(model) if one.guess > 0 and one.role != "fixed"]
    groups = {
        ".".join(map(str, one.key[: end + 1])) for one in levels for end in range(len(one.key))
    }
    for name in set(keep) - groups:
        raise unknown("level", name, sorted(groups))
    if "within" in settings:
        reach = float(np.log(settings["within"]))
        levels = [one._replace(bounds=(-reach, reach)) for one in levels]
    named = [
        Unknown(places[name], model.parameters[name], "parameter", name)
        for name in dict.fromkeys(fit)
    ]
    return named + [
        one for one in levels if not any(f"{one.name}.".startswith(f"{name}.") for name in keep)
    ]


def held_fixed(model: Model, unknowns: Sequence[Unknown]) -> list[str]:
    """Every number of the model that is not among the unknowns, by name."""
    keys, fitted = model.to_dict(), {one.key for one in unknowns}
    fixed = [name for name, place in parameter_places(model).items() if place not in fitted]
    fixed += [
        one.name + " (zero)" * (one.guess == 0) for one in _levels(model) if one.key not in fitted
    ]
    for name, mode in keys.get("modes", {}).items():
        if np.triu(mode.get("covariance", [[0]]), 1).any():
            fixed.append(f"the correlations in modes.{name}.covariance")
        fixed += [f"modes.{name}.sensor_correlation"] * ("sensor_correlation" in mode)
    return fixed + [key for key in ("period", "initial") if keys.get(key)]


def numbers_at(model: Model, unknowns: Sequence[Unknown], z: Vector) -> dict[Key, float]:
    """The numbers of the model's file that the unknowns stand for, by their place in it."""
    values = {one.key: one.value(at) for one, at in zip(unknowns, z.tolist(), strict=True)}
    keys, numbers = model.to_dict(), dict(values)
    for name, mode in keys.get("modes", {}).items():
        place = "modes", name, "covariance"
        stds = [
            numbers.pop((*place, state), None)
            for state in equations_of(model).declared.states.coordinates
        ]
        if any(stds):
            old = np.array(mode["covariance"], float)
            factor = [std / old[k, k] ** 0.5 if std else 1.0 for k, std in enumerate(stds)]
            new = old * np.outer(factor, factor)
            numbers |= {
                (*place, *index): float(value) for index, value in np.ndenumerate(new) if value
            }
    for k, row in enumerate(keys.get("switching", {}).get("matrix", ())):
        places = [("switching", "matrix", model.modes[k], target) for target in model.modes]
        if values.keys() & places:
            levels = np.array([numbers.pop(*pair) for pair in zip(places, row, strict=True)])
            moving = np.array([place in values for place in places])
            moving[_remainder(row, k)] = True
            levels[moving] *= np.sum(row, where=moving) / levels[moving].sum()
            numbers |= {("switching", "matrix", k, j): p for j, p in enumerate(levels.tolist())}
    return numbers


def parameters_at(model: Model, numbers: Mapping[Key, float]) -> Vector:
    """All the model's parameters, of which `numbers` may change some."""
    guesses, places = model.parameters, parameter_places(model)
    return np.array([numbers.get(place, guesses[name]) for name, place in places.items()])


def reported(
    model: Model, one: Unknown, z: float, numbers: dict[Key, float]
) -> tuple[float, float]:
    """An unknown's value as the file has it, and that value's slope by z."""
    if one.role != "chance":
        return one.value(z), one.slope(z)
    source, target = (model.modes.index(str(name)) for name in one.key[2:])
    chance = numbers["switching", "matrix", source, target]
    return chance, chance * (1 - chance)
