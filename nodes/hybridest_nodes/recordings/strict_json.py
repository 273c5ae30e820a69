"""A message as JSON that any parser reads."""

import json
import math
from collections.abc import Mapping

from hybridest.errors import InputError


def finite_only(value: object) -> object:
    """JSON has no NaN or infinity. They become null, which nodes also take as missing."""
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, dict):
        return {key: finite_only(one) for key, one in value.items()}
    return [finite_only(one) for one in value] if isinstance(value, list | tuple) else value


def to_json(message: Mapping[str, object]) -> str:
    try:
        try:
            return json.dumps(message, allow_nan=False, separators=(",", ":"))
        except ValueError:
            return json.dumps(finite_only(message), separators=(",", ":"))
    except TypeError as error:
        raise InputError(
            f"a message holds only numbers, strings, lists and maps: {error}"
        ) from None
