"""Which numbers of a model are tuned, and on what scale."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from hybridest.errors import unknown
from hybridest.model.model import Key, Model

# A weak prior keeps what the log does not determine near its guess: a factor of about 20 for a
# noise level, and ten times its size for a parameter.
LOG_PRIOR, PARAMETER_PRIOR = 3.0, 10.0


class Unknown(NamedTuple):
    """The search variable is the logarithm of a level over its guess, or a parameter's change as a
    share of its guess."""

    key: Key
    guess: float
    role: str  # parameter, sensor, process, rate or jump

    @property
    def name(self) -> str:
        return self.key[1] if self.role == "parameter" else ".".join(self.key)

    @property
    def prior(self) -> float:
        if self.role != "parameter":
            return LOG_PRIOR
        return PARAMETER_PRIOR if self.guess else 1e4

    def value(self, z: float) -> float:
        return float(
            self.guess + z * (abs(self.guess) or 1)
            if self.role == "parameter"
            else self.guess * np.exp(np.clip(z, -30, 30))
        )

    def slope(self, z: float) -> float:
        return abs(self.guess) or 1.0 if self.role == "parameter" else self.value(z)


def _levels(keys: dict[str, Any]) -> Iterator[Unknown]:
    tables = [((), keys), *((("modes", name), mode) for name, mode in keys["modes"].items())]
    for place, table in tables:
        for name, sensor in table.get("measurements", {}).items():
            if place or not all(name in mode.get("measurements", ()) for _, mode in tables[1:]):
                yield Unknown((*place, "measurements", name, "std"), sensor["std"], "sensor")
        for name, level in table.get("noise", {}).items():
            if place or not all(name in mode.get("noise", ()) for _, mode in tables[1:]):
                yield Unknown((*place, "noise", name), level, "process")
    if len(keys["modes"]) > 1 and "dwell" in keys.get("switching", ()):
        yield Unknown(("switching", "dwell"), keys["switching"]["dwell"], "rate")
    if "jumps" in keys:
        yield Unknown(("jumps", "interval"), keys["jumps"]["interval"], "rate")
        yield from (
            Unknown(("jumps", "std", name), size, "jump")
            for name, size in keys["jumps"]["std"].items()
        )


def unknowns_of(model: Model, fit: Sequence[str], keep: Sequence[str]) -> list[Unknown]:
    """The named parameters, and every level that is not zero or kept."""
    for name in fit:
        if name not in model.parameters:
            raise unknown("parameter", name, model.parameters)
    levels = [one for one in _levels(model.to_dict()) if one.guess > 0]
    groups = {".".join(one.key[:depth]) for one in levels for depth in range(1, len(one.key) + 1)}
    for name in set(keep) - groups:
        raise unknown("level", name, sorted(groups))
    named = [
        Unknown(("parameters", name), model.parameters[name], "parameter")
        for name in dict.fromkeys(fit)
    ]
    return named + [
        one for one in levels if not any(f"{one.name}.".startswith(f"{name}.") for name in keep)
    ]
