"""Converting a column from the unit in its header to the one that a model states."""

import re
import unicodedata
from functools import cache
from typing import TYPE_CHECKING

from hybridest.arrays import Vector
from hybridest.errors import InputError, quote

if TYPE_CHECKING:
    from pint import Unit, UnitRegistry

LONGEST = 40
# As loggers spell them.
_SPELLINGS = {"dps": "deg/s", "mdps": "mdeg/s", "kph": "km/h", "kmh": "km/h", "mps": "m/s"}
_SPELLINGS |= dict.fromkeys(("degheading", "deglatitude", "deglongitude"), "deg")
_SPELLINGS |= {"RPM": "rpm", "Nm": "N*m", "mNm": "mN*m", "kt": "knot", "kts": "knot"}
_SPELLINGS |= dict.fromkeys(("G", "Gs", "gauss", "Gauss"), "field_gauss")
_SPELLINGS |= dict.fromkeys(("mG", "mgauss", "mGauss"), "millifield_gauss")
# Beside an acceleration these are gravity's, and beside a temperature, degrees.
_IN_CONTEXT = {
    "m/s**2": {
        "g": "gravity",
        "G": "gravity",
        "gs": "gravity",
        "g's": "gravity",
        "mg": "milligravity",
        "mG": "milligravity",
    },
    "K": {"C": "degC", "F": "degF"},
}


@cache
def _registry() -> "UnitRegistry":
    from pint import UnitRegistry

    registry: UnitRegistry = UnitRegistry(on_redefinition="ignore")
    registry.define("field_gauss = 1e-4 * tesla")  # pint's own is of another system of units
    return registry


def _parse(text: str) -> "Unit | None":
    text = unicodedata.normalize("NFKC", text.replace("º", "°")).replace("−", "-").strip()
    text = re.sub(r"(?<=[a-zA-Z])(?:\^|\*\*)?(-?\d)(?![\w.])", r"**\1", _SPELLINGS.get(text, text))
    # Pint works out whatever arithmetic it is given, so it gets only names and small powers.
    if len(text) > LONGEST or re.search(r"\d|\*\*|\^", re.sub(r"\*\*-?\d|^1/", " ", text)):
        return None
    try:
        return None if re.search(r"\*\*-?\d\W*\*\*", text) else _registry().Unit(text)
    except Exception:  # its parser raises many kinds
        return None


def _kind(unit: "Unit") -> object:
    """Unlike a dimension, it tells radians a second from hertz."""
    return _registry().get_root_units(unit, check_nonmult=False)[1]


def _beside(text: str, other: "Unit | None") -> "Unit | None":
    for example, meanings in _IN_CONTEXT.items():
        if (
            text in meanings
            and other is not None
            and _kind(other) == _kind(_registry().Unit(example))
        ):
            return _parse(meanings[text])
    return _parse(text)


def converted(values: Vector, stated: str, wanted: str) -> Vector | None:
    """None if what the header states is no unit."""
    target = _beside(wanted, _parse(stated))
    if target is None:
        raise InputError(f"the model's unit {quote(wanted)} is not one that is known")
    readings = [_beside(text, target) for text in (stated, stated.lower())]  # headers get shouted
    known = [unit for unit in readings if unit is not None]
    if not known:
        return None
    source = next((unit for unit in known if _kind(unit) == _kind(target)), None)
    if source is None:
        raise InputError(
            f"it is in {quote(stated)}, which cannot be converted to the model's {quote(wanted)}. "
            "Correct its header, or choose another column with --map."
        )
    return _registry().convert(values, source, target)
