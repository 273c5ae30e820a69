"""A table of symbols and the shares of an account that they are, as `portfolio -o` writes."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hybridest.errors import quote, require
from hybridest_nodes.tables.reading import read_log


def read_holdings(path: str | Path, names: Sequence[str]) -> dict[str, float]:
    """A symbol that is among the `names` but for its case is spelt as they are."""
    table, spelt = read_log(path), {name.casefold(): name for name in names}
    require(len(table.names) >= 2, f"{path}: it needs two columns: a symbol and its weight")
    numeric = [k for k, column in enumerate(table._columns) if not column.fault]
    own = table.position("weight")
    require(
        own is not None or len(numeric) == 1 or len(table.names) == 2,
        f'{path}: name a column "weight"',
    )
    own = (numeric or [1])[-1] if own is None else own
    weights = np.nan_to_num(table._numbers(table._columns[own]))
    symbols = table._columns[0 if own else 1].text()
    require(
        weights.sum() <= 1.001,
        f"{path}: the weights add up to {weights.sum():g}. "
        "They are shares of the account, as 0.25 or 25%.",
    )
    holdings: dict[str, float] = {}
    for cell, weight in zip(symbols, weights.tolist(), strict=True):
        symbol = spelt.get(cell.strip().casefold(), cell.strip())
        require(symbol not in holdings, f"{path}: {quote(symbol)} is there twice")
        holdings[symbol] = weight
    return holdings
