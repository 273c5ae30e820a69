"""A table of symbols and their groups, whichever columns they are in."""

from collections.abc import Sequence
from pathlib import Path

from hybridest.errors import quote, require
from hybridest_nodes.tables.names import plain
from hybridest_nodes.tables.reading import read_log

_SYMBOLS = ("symbol", "ticker", "asset", "code", "stock", "name")
_GROUPS = ("group", "sector", "gicssector", "industry", "category", "class", "assetclass")


def _headed(columns: Sequence[list[str]], words: Sequence[str]) -> list[int]:
    return [k for word in words for k, cells in enumerate(columns) if plain(cells[0]) == word]


def symbol_column(columns: Sequence[list[str]], names: Sequence[str]) -> int:
    """The one with most of the names; or else by its heading; or else one that does not repeat."""
    wanted, headed = {name.casefold() for name in names}, _headed(columns, _SYMBOLS)[:1]

    def evidence(k: int) -> tuple[int, bool, bool, bool]:
        cells = [cell.casefold() for cell in columns[k] if cell]
        is_group = k in _headed(columns, _GROUPS)
        return len(wanted & {*cells}), k in headed, not is_group, len({*cells}) == len(cells)

    return max(range(len(columns)), key=evidence)


def read_groups(path: str | Path, names: Sequence[str]) -> dict[str, str]:
    """With or without a header. With no `names`, the groups of every symbol in it."""
    table = read_log(path)
    require(len(table.names) >= 2, f"{path}: it needs two columns: a symbol and its group")
    columns = [
        [cell.strip() for cell in (name, *column.text())]
        for name, column in zip(table.names, table._columns, strict=True)
    ]
    own = symbol_column(columns, names)
    others = [k for k in (*_headed(columns, _GROUPS), *range(len(columns))) if k != own]
    groups: dict[str, str] = {}
    for symbol, group in zip(columns[own], columns[others[0]], strict=True):
        require(
            groups.setdefault(symbol.casefold(), group) == group or not symbol,
            f"{path}: {quote(symbol)} is in two groups",
        )
    for name in names:
        require(groups.get(name.casefold()), f"{path}: {quote(name)} is in no group")
    return {name: groups[name.casefold()] for name in names or filter(None, columns[own])}
