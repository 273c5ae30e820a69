"""A table of symbols and the shares of an account that they are, as `portfolio -o` writes."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hybridest.errors import located, quote, require
from hybridest_nodes.tables.groups import symbol_column
from hybridest_nodes.tables.names import plain
from hybridest_nodes.tables.reading import read_log
from hybridest_nodes.tables.table import Table

_WEIGHTS = ("weight", "weights", "allocation", "%ofaccount", "%ofportfolio", "percentofaccount")
_AMOUNTS = ("quantity", "qty", "shares", "units", "amount", "value", "marketvalue", "price")
# Under a heading with %, a total above this is in hundredths. Cells with their own % are not.
_MOST_GROSS = 5
_NOT_POSITIONS = ("cash", "total")


def _positions(table: Table, names: Sequence[str]) -> list[tuple[str, float]]:
    require(len(table.names) >= 2, "it needs two columns: a symbol and its weight")
    cells = [
        [cell.strip() for cell in (name, *column.text())]
        for name, column in zip(table.names, table._columns, strict=True)
    ]
    symbols = symbol_column(cells, names)
    sides = [k for k, own in enumerate(cells) if "short" in map(str.casefold, own[1:])]
    others = [
        k
        for k, name in enumerate(table.names)
        if k not in (symbols, *sides) and plain(name) not in _AMOUNTS
    ]
    headed = [k for k in others if plain(table.names[k]) in _WEIGHTS]
    # A first position with no number would otherwise pass for a header, or for a title.
    skipped = table.facts.get("rows_above_data", 0) != table.facts.get("header_rows", 0)
    require(
        headed or (len(others) == 1 and not skipped),
        'it needs a column "weight", of shares of the account',
    )
    for note in table.notes:
        require("skipped" not in note, f"each row needs a symbol and a weight, but {note}")
    own = (headed or others)[0]
    weights = table._numbers(table._columns[own])
    if "%" in table.names[own] and np.nansum(np.abs(weights)) > _MOST_GROSS:
        weights = weights / 100
    for k in set(sides) - {symbols}:
        is_short = [cell.casefold() == "short" for cell in cells[k][1:]]
        weights = np.where(is_short, -np.abs(weights), weights)
    return list(zip(cells[symbols][1:], weights.tolist(), strict=True))


def read_holdings(path: str | Path, names: Sequence[str]) -> dict[str, float]:
    """A symbol that is among the `names` but for its case is spelt as they are."""
    table, spelt = read_log(path), {name.casefold(): name for name in names}
    holdings: dict[str, float] = {}
    with located(path):
        for cell, weight in _positions(table, names):
            is_known = cell.casefold() in spelt
            if (not cell and math.isnan(weight)) or (
                plain(cell) in _NOT_POSITIONS and not is_known
            ):
                continue
            symbol = spelt.get(cell.casefold(), cell)
            stem = spelt.get(cell.split(".")[0].casefold())
            require(is_known or not stem, f"{quote(cell)} has no prices, but {quote(stem)} has")
            require(symbol, f"the weight {weight:g} has no symbol")
            require(math.isfinite(weight), f"{quote(symbol)} has no weight")
            require(symbol not in holdings, f"{quote(symbol)} is there twice")
            holdings[symbol] = weight
        require(
            (total := sum(holdings.values())) <= 1.001,
            f"the weights add up to {total:g}. They are shares of the account, as 0.25 or 25%.",
        )
    return holdings
