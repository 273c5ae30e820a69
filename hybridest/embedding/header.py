"""The header. A user's name is in it only as an escaped string, and stripped to an identifier."""

import re
from collections.abc import Sequence

from hybridest.embedding.device import FURTHEST_FORECAST, KEEP_MODE
from hybridest.embedding.interface import filled
from hybridest.model.model import Model
from hybridest.smoothing import results, window
from hybridest.smoothing.results import names_of

_FAULTS = ("SOUND", "NEVER_GIVEN", "GONE_QUIET", "MISFITS", "NOISIER", "CLEANER", "DISTURBED")
_OUTCOMES = ("ACCEPTED", "HAS_SMOOTHED", "HAS_EVENT", "WAITING")


def _literal(text: str) -> str:
    escaped = re.sub(rb"[^\w ]", lambda byte: b"\\%03o" % ord(byte[0]), text.encode())
    return f'"{escaped.decode()}"'


def _identifiers(names: Sequence[str]) -> list[str]:
    """A name that is already one keeps it."""
    taken, found = {"NAMES", *names}, []
    for k, name in enumerate(names):
        word = re.sub(r"\W", "_", name, flags=re.ASCII)
        while word in taken and (word != name or word == "NAMES"):
            word += f"_{k}"
        taken.add(word)
        found.append(word)
    return found


def _listed(prefix: str, about: str, names: Sequence[str]) -> str:
    lines = [f"/* {about} */", f"#define {prefix}S {len(names)}"]
    if names:
        lines.append(f"#define {prefix}_NAMES {{{', '.join(map(_literal, names))}}}")
        lines += ["enum {", *(f"    {prefix}_{word}," for word in _identifiers(names)), "};"]
    return "\n".join(lines) + "\n"


def header_text(name: str, model: Model, lag: int, size: int) -> str:
    names, upper = names_of(model), name.upper()
    lists = (
        ("VALUE", "The measurements, then the inputs.", (*model.measurements, *model.inputs)),
        ("MODE", "The model's own, then its parts'.", (*names.modes, *names.part_modes)),
        ("STATE", "The states, then the outputs.", names.states),
        (
            "COORDINATE",
            "The states again, with a rotation as three small turns.",
            names.coordinates,
        ),
        ("PARAMETER", "Those that can be changed while it runs.", [*model.parameters]),
    )
    return filled(
        "header.h",
        name=name,
        NAME=upper,
        size=size,
        lag=lag,
        lists="\n".join(_listed(f"{upper}_{kind}", about, own) for kind, about, own in lists),
        faults=", ".join(f"{upper}_{fault} = {getattr(results, fault)}" for fault in _FAULTS),
        KEEP_MODE=KEEP_MODE,
        FURTHEST_FORECAST=FURTHEST_FORECAST,
        **{outcome: getattr(window, outcome) for outcome in _OUTCOMES},
    )
