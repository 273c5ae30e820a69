"""The model file, format 1. docs/models.md describes each key."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from hybridest import limits
from hybridest.documents import Section


def _as_text(value: object) -> object:
    return repr(value) if isinstance(value, int | float) and not isinstance(value, bool) else value


Formula = Annotated[str, BeforeValidator(_as_text)]
Positive = Annotated[float, Field(gt=0, le=1e100)]
Spread = Annotated[float, Field(ge=0, le=1e100)]
Rows = list[list[float]]


class Measurement(Section):
    value: Formula
    std: Annotated[float, Field(ge=1e-100, le=1e100)]
    angle: bool = False


class Mode(Section):
    flow: dict[str, Formula] | None = None
    next: dict[str, Formula] | None = None
    noise: dict[str, Spread] = Field(default_factory=dict)
    covariance: Rows | None = None
    measurements: dict[str, Measurement] = Field(default_factory=dict)
    sensor_correlation: Rows | None = None


class Switching(Section):
    dwell: Positive | None = None
    matrix: Rows | None = None


class Jumps(Section):
    interval: Positive
    std: dict[str, Spread]


class Transition(Section):
    source: str = Field(alias="from")
    target: str = Field(alias="to")
    when: str
    reset: dict[str, Formula] = Field(default_factory=dict)


class Prior(Section):
    mean: float
    std: Spread


class Initial(Section):
    """`[initial]` without the keys that name states."""

    mode: str | None = None
    probabilities: dict[str, Spread] | None = None
    correlation: Rows | None = None


class ModelFile(Section):
    format: int = 1
    states: list[str] = Field(min_length=1, max_length=limits.STATES)
    inputs: list[str] = Field(default_factory=list, max_length=limits.SENSORS)
    inputs_act: Literal["after", "before"] = "after"
    period: Positive | None = None
    parameters: dict[str, float] = Field(default_factory=dict)
    definitions: dict[str, Formula] = Field(default_factory=dict)
    modes: dict[str, Mode] = Field(min_length=1, max_length=limits.MODES)
    measurements: dict[str, Measurement] = Field(min_length=1, max_length=limits.SENSORS)
    noise: dict[str, Spread] = Field(default_factory=dict)
    switching: Switching | None = None
    jumps: Jumps | None = None
    transitions: list[Transition] = Field(default_factory=list, max_length=limits.TRANSITIONS)
    initial: dict[str, object] = Field(default_factory=dict)
