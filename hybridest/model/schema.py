"""The model file, format 1. docs/models.md describes each key."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Discriminator, Field, Tag, field_validator

from hybridest import limits
from hybridest.documents import LIST, NUMBER, TABLE, TEXT, Section, form_of


def _as_text(value: object) -> object:
    if isinstance(value, list) and all(isinstance(one, str | int | float) for one in value):
        return f"[{', '.join(str(_as_text(one)) for one in value)}]"
    return repr(value) if isinstance(value, int | float) and not isinstance(value, bool) else value


Formula = Annotated[str, BeforeValidator(_as_text)]
Positive = Annotated[float, Field(gt=0, le=1e100)]
Spread = Annotated[float, Field(ge=0, le=1e100)]
Size = Annotated[int, Field(ge=1, le=limits.SENSORS)]
Rows = list[list[float]]

_Number = Annotated[float, Tag(NUMBER)]
_Spread = Annotated[Spread, Tag(NUMBER)]
_NumberList = Annotated[list[float], Field(min_length=1), Tag(LIST)]
_SpreadList = Annotated[list[Spread], Field(min_length=1), Tag(LIST)]
Numbers = Annotated[_Number | _NumberList, Discriminator(form_of(NUMBER, LIST))]
Spreads = Annotated[_Spread | _SpreadList, Discriminator(form_of(NUMBER, LIST))]
Deviation = Annotated[
    _Spread | _SpreadList | Annotated[Formula, Tag(TEXT)],
    Discriminator(form_of(NUMBER, LIST, TEXT)),
]


class State(Section):
    size: Size = 1
    min: Numbers | None = None
    max: Numbers | None = None


class Input(Section):
    size: Size = 1
    noise: Spreads = 0.0
    unit: str | None = None
    hold: bool = True
    trapezoid: bool = False
    noise_scale: Formula | None = None


_Size = Annotated[Size, Tag(NUMBER)]
_Names = Annotated[list[str], Tag(LIST)]
_State = Annotated[
    _Size | Annotated[Literal["rotation", "angle"], Tag(TEXT)] | Annotated[State, Tag(TABLE)],
    Discriminator(form_of(NUMBER, TEXT, TABLE)),
]
_Input = Annotated[_Size | Annotated[Input, Tag(TABLE)], Discriminator(form_of(NUMBER, TABLE))]
States = Annotated[
    _Names | Annotated[dict[str, _State], Tag(TABLE)], Discriminator(form_of(LIST, TABLE))
]
Inputs = Annotated[
    _Names | Annotated[dict[str, _Input], Tag(TABLE)], Discriminator(form_of(LIST, TABLE))
]


class Measurement(Section):
    value: Formula
    std: Deviation
    angle: bool | None = None
    delay: Spread = 0.0
    unit: str | None = None


class Override(Section):
    """A mode's version of a measurement, which has the rest of that measurement's keys."""

    value: Formula | None = None
    std: Deviation | None = None
    angle: bool | None = None
    delay: Spread = 0.0
    unit: str | None = None


class Constraint(Section):
    value: Formula
    std: Deviation
    spread: Spreads | None = None


class Average(Section):
    value: Formula
    time: Positive
    size: Size = 1


class Check(Section):
    fails: str
    message: str


class _AnyMode(Section):
    flow: dict[str, Formula] | None = None
    next: dict[str, Formula] | None = None
    noise: dict[str, Spreads] = Field(default_factory=dict)
    measurements: dict[str, Override] = Field(default_factory=dict)
    constraints: dict[str, Constraint] = Field(default_factory=dict)


class Mode(_AnyMode):
    covariance: Rows | None = None
    sensor_correlation: Rows | None = None


class PartMode(_AnyMode):
    dwell: Positive | None = None
    leads_to: dict[str, Spread] | None = None
    heavy_tails: bool = False
    log_odds: dict[str, Formula] = Field(default_factory=dict)
    variant_of: str | None = None


class Switching(Section):
    dwell: Positive | None = None
    matrix: Rows | None = None


class Jumps(Section):
    interval: Positive
    std: dict[str, Spreads]


class Tuning(Section):
    keep: list[str] = Field(default_factory=list)
    within: Annotated[float, Field(gt=1, le=1e20)] | None = None


class Transition(Section):
    source: str = Field(alias="from")
    target: str = Field(alias="to")
    when: str
    reset: dict[str, Formula] = Field(default_factory=dict)


class Prior(Section):
    mean: Annotated[
        _Number | _NumberList | Annotated[Formula, Tag(TEXT)],
        Discriminator(form_of(NUMBER, LIST, TEXT)),
    ]
    std: Spreads


class Initial(Section):
    """`[initial]` without the keys that name states."""

    mode: str | None = None
    probabilities: dict[str, Spread] | None = None
    correlation: Rows | None = None


class Part(Section):
    """A parameter or a definition may be a table, with an entry for each of `each`."""

    each: list[str] | None = Field(None, min_length=1)
    dwell: Positive | None = None
    states: States = Field(default_factory=list)
    inputs: Inputs = Field(default_factory=list)
    parameters: dict[
        str,
        Annotated[
            _Number | _NumberList | Annotated[dict[str, Numbers], Tag(TABLE)],
            Discriminator(form_of(NUMBER, LIST, TABLE)),
        ],
    ] = Field(default_factory=dict)
    definitions: dict[
        str,
        Annotated[
            Annotated[Formula, Tag(TEXT)] | Annotated[dict[str, Formula], Tag(TABLE)],
            Discriminator(form_of(TEXT, TABLE)),
        ],
    ] = Field(default_factory=dict)
    flow: dict[str, Formula] = Field(default_factory=dict)
    next: dict[str, Formula] | None = None
    modes: dict[str, PartMode] = Field(min_length=1, max_length=limits.PART_MODES)
    measurements: dict[str, Measurement] = Field(default_factory=dict)
    constraints: dict[str, Constraint] = Field(default_factory=dict)
    outputs: dict[str, Formula] = Field(default_factory=dict)
    averages: dict[str, Average] = Field(default_factory=dict)
    checks: dict[str, Check] = Field(default_factory=dict)
    noise: dict[str, Spreads] = Field(default_factory=dict)
    varying_noise: dict[str, Formula] = Field(default_factory=dict)
    transitions: list[Transition] = Field(default_factory=list, max_length=limits.TRANSITIONS)
    initial: dict[str, object] = Field(default_factory=dict)

    @field_validator("modes")
    @classmethod
    def _variants_last(cls, modes: dict[str, PartMode]) -> dict[str, PartMode]:
        return dict(sorted(modes.items(), key=lambda item: item[1].variant_of is not None))

    def whole_mode(self, name: str) -> PartMode:
        """A variant, with what it takes from its mode."""
        own = self.modes[name]
        parent = self.modes[own.variant_of or name]
        changes = {key: getattr(own, key) for key in own.model_fields_set}
        changes |= {
            "flow": (parent.flow or {}) | (own.flow or {}),
            "noise": parent.noise | own.noise,
        }
        return parent.model_copy(update=changes)


class ModelFile(Section):
    format: int = 1
    states: States = Field(default_factory=list)
    inputs: Inputs = Field(default_factory=list)
    inputs_act: Literal["after", "before"] = "after"
    period: Positive | None = None
    parameters: dict[str, Numbers] = Field(default_factory=dict)
    definitions: dict[str, Formula] = Field(default_factory=dict)
    modes: dict[str, Mode] = Field(
        default_factory=lambda: {"main": Mode()}, min_length=1, max_length=limits.MODES
    )
    measurements: dict[str, Measurement] = Field(default_factory=dict)
    constraints: dict[str, Constraint] = Field(default_factory=dict)
    outputs: dict[str, Formula] = Field(default_factory=dict)
    averages: dict[str, Average] = Field(default_factory=dict)
    checks: dict[str, Check] = Field(default_factory=dict)
    noise: dict[str, Spreads] = Field(default_factory=dict)
    varying_noise: dict[str, Formula] = Field(default_factory=dict)
    switching: Switching | None = None
    jumps: Jumps | None = None
    tuning: Tuning | None = None
    transitions: list[Transition] = Field(default_factory=list, max_length=limits.TRANSITIONS)
    parts: dict[str, Part] = Field(default_factory=dict)
    initial: dict[str, object] = Field(default_factory=dict)
