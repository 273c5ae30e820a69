"""Simulink's structure with time, and without: `time`, and `signals(k).values` with a `label`."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from hybridest_nodes.tables.formats.array_clocks import is_time_name
from hybridest_nodes.tables.formats.matlab_values import is_cells, is_numbers
from hybridest_nodes.tables.formats.named_arrays import Array, joined

_DESCRIBING = (
    "dimensions",
    "label",
    "stateName",
    "title",
    "blockName",
    "plotStyle",
    "inReferencedModel",
)


def signals_of(structure: dict[str, Any]) -> list[dict[str, Any]]:
    """Empty unless the structure is Simulink's."""
    signals: Any = structure.get("signals")
    signals = list(signals.ravel("F")) if is_cells(signals) else [signals]
    is_simulink = all(
        isinstance(one, dict) and "values" in one and not any(map(is_time_name, one))
        for one in signals
    )
    return signals if is_simulink and is_numbers(structure.get("time", np.zeros(0))) else []


def _label(signal: dict[str, Any]) -> str:
    """A signal that took its name from a bus has it in angle brackets."""
    for field in ("label", "stateName", "title", "blockName"):
        if isinstance(text := signal.get(field), str) and text.strip(" <>"):
            text = text.rpartition("/")[2] if field == "blockName" else text
            return " ".join(text.strip(" <>").split())
    return ""


def _names(signals: list[dict[str, Any]], taken: list[str]) -> list[str]:
    labels = [_label(signal) for signal in signals]
    counts = Counter([*labels, *taken])
    return [
        label if label and counts[label] == 1 else f"{label or 'signal'}#{k + 1}"
        for k, label in enumerate(labels)
    ]


def _samples(signal: dict[str, Any], clock: str | None, rows: int) -> Any:
    """Time runs down the values of a vector signal, and along the last axis of a matrix's."""
    values = signal["values"]
    if not is_numbers(values):
        return values
    if values.ndim > 2:
        return Array(values, clock=clock, axis=values.ndim - 1)
    is_across = len(values) != rows and (clock or len(values) == 1)
    return Array(values, clock=clock, axis=None if is_across else 0)


def simulink_fields(name: str, structure: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """The structure's fields, with its signals by their labels."""
    signals, time = signals_of(structure), structure.get("time", np.zeros(0))
    clock = joined(name, "time") if time.size else None
    if clock:
        yield "time", Array(time.ravel(), "s", shows_unit=False)
    others = {k: v for k, v in structure.items() if k not in ("time", "signals", "blockName")}
    if len(signals) > 1 or _label(signals[0]):
        labels = _names(signals, [*others, *["time"] * bool(clock)])
        for label, signal in zip(labels, signals, strict=True):
            yield label, _samples(signal, clock, time.size)
    if len(signals) == 1:  # a lone signal also goes by its path in MATLAB
        yield "signals/values", _samples(signals[0], clock, time.size)
    for k, signal in enumerate(signals):
        path = f"signals[{k}]" if len(signals) > 1 else "signals"
        yield from (
            (f"{path}/{field}", signal[field])
            for field in signal
            if field not in ("values", *_DESCRIBING)
        )
    yield from others.items()
