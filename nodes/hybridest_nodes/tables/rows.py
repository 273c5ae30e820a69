"""Some rows of a table, as messages or as numbers."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from hybridest.arrays import Matrix
from hybridest_nodes.message import Message
from hybridest_nodes.tables.numbers import canonical, is_missing
from hybridest_nodes.tables.samples import SampleShape
from hybridest_nodes.tables.table import Table


@dataclass
class Rows:
    table: Table
    needed: Sequence[str]
    notes: dict[str, None]
    shape: SampleShape

    @cached_property
    def messages(self) -> list[Message]:
        return list(self._messages())

    def numbers(self, names: Sequence[str]) -> Matrix | None:
        """The time and these needed columns. None unless each row is a message that has them."""
        table = self.table
        if len(table.facts.get("topics", ())) > 1 or not np.isfinite(table.t).all():
            return None
        columns = {name: table[name] for name in self.needed} | {
            "timestamp": table.t + table.origin
        }
        return np.column_stack([columns[name] for name in ("timestamp", *names)])

    def _messages(self) -> Iterator[Message]:
        table, needed, shape, notes = self.table, self.needed, self.shape, self.notes
        columns = {table.names[k]: table._columns[k].values.tolist() for k in table._data_positions}
        for k in table._data_positions:
            if table._columns[k].fault:
                columns[table.names[k]] = [
                    _number_or_text(c, table.facts["decimal"]) for c in columns[table.names[k]]
                ]
        columns = {name: values for name, values in columns.items() if name not in shape.vectors}
        columns |= {name: table[name].tolist() for name in needed}
        columns["timestamp"] = (table.t + table.origin).tolist()
        sparse = len(table.facts.get("topics", ())) > 1
        for row in zip(*columns.values(), strict=True):
            message = dict(zip(columns, row, strict=True))
            if sparse:  # the other topics' columns are empty here
                message = {name: value for name, value in message.items() if value == value != ""}
            if math.isfinite(message["timestamp"]):
                yield message
            else:
                notes["rows without a time were left out"] = None


@lru_cache(1024)
def _number_or_text(cell: str, style: str) -> float | str:
    number = canonical(cell, style)
    return float(number) if number else math.nan if is_missing(cell) else cell.strip()
