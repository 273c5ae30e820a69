"""A table as a model takes it: its vectors found, and its columns in the model's units."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from hybridest import Model
from hybridest.arrays import Vector
from hybridest.errors import located, quote
from hybridest.model.model import vector_columns
from hybridest.model.readings import sensor_columns
from hybridest_nodes.tables.names import match, split_unit
from hybridest_nodes.tables.table import Table
from hybridest_nodes.tables.units import converted


class SampleShape(NamedTuple):
    units: Mapping[str, str]
    vectors: Mapping[str, Sequence[str]]

    @classmethod
    def of(cls, model: Model) -> "SampleShape":
        vectors = vector_columns(model).items()
        return cls(model.units, {name: sensor_columns(vector) for name, vector in vectors})


def element_map(
    shape: SampleShape, names: Sequence[str], mapped: Mapping[str, str]
) -> dict[str, str]:
    """`mapped`, with a vector's columns in its place. They may be acc/x, acc/0 or acc[0]."""
    found = {name: column for name, column in mapped.items() if name not in shape.vectors}
    for vector, columns in shape.vectors.items():
        stem, ends = mapped.get(vector, vector), [k.removeprefix(f"{vector}_") for k in columns]
        spellings = [[f"{stem}{join}{end}" for end in ends] for join in "_/"]
        spellings += [
            [form.format(stem, k) for k in range(len(ends))] for form in ("{}/{}", "{}[{}]")
        ]
        whole = (one for one in spellings if all(match(name, names) is not None for name in one))
        if found.keys().isdisjoint(columns):
            found |= {
                k: v for k, v in zip(columns, next(whole, spellings[0]), strict=True) if k != v
            }
    return found


def _unit_of(table: Table, header: str) -> tuple[str, float]:
    """From its header, or as the format states it, which may be like "0.001 m/s/s"."""
    if unit := split_unit(header)[1]:
        return unit, 1.0
    found = re.fullmatch(
        r"(?:(\d[\d.]*(?:e[-+]?\d+)?) )?(.*)",
        table.facts.get("units", {}).get(header, ""),
        re.DOTALL,
    )
    assert found
    return found[2], float(found[1] or 1)


def shaped(table: Table, shape: SampleShape) -> Table:
    with located(table.path):
        table = replace(table, _map=element_map(shape, table.names, table._map))
    columns, notes = list(table._columns), list(table.notes)
    for position, unit in {
        table.position(name): unit for name, unit in shape.units.items()
    }.items():
        if position is None or columns[position].fault:
            continue
        header = table.names[position]
        stated, factor = _unit_of(table, header)
        if stated and (stated, factor) != (unit, 1):
            with located(f"{table.path}: column {quote(header)}"):
                values = converted(factor * columns[position].given, stated, unit)
            if values is None:
                notes.append(
                    f"{quote(stated)} is no known unit, so {quote(header)} was "
                    f"taken to be in {quote(unit)}"
                )
            else:
                columns[position] = replace(columns[position], given=values)
    return replace(table, _columns=columns, notes=notes)


def samples_for(
    model: Model, table: Table, predicting: bool = False
) -> tuple[Table, dict[str, Vector]]:
    """The rows that have a time, and the model's columns of them. With `predicting`, a log of
    inputs alone will do."""
    columns = (*model.measurements, *model.inputs)
    table = shaped(table, SampleShape.of(model))
    table = table.timed(columns, model.measurements if predicting and model.inputs else ())
    return table, {name: table[name] for name in columns}
