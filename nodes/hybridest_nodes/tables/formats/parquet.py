"""Parquet files, through pyarrow."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from hybridest_nodes.tables.formats.cells import as_column
from hybridest_nodes.tables.formats.damage import damaged
from hybridest_nodes.tables.raw import CHUNK_ROWS, Chunk, RawTable

if TYPE_CHECKING:
    import pyarrow


def read_parquet(path: Path) -> RawTable:
    import pyarrow as arrow
    from pyarrow import parquet

    def flat(table: "pyarrow.Table") -> "pyarrow.Table":
        while any(arrow.types.is_struct(field.type) for field in table.schema):
            table = table.flatten()
        return table

    def chunks() -> Iterator[Chunk]:
        first = 1
        with damaged("Parquet"), parquet.ParquetFile(path) as file:
            for batch in file.iter_batches(CHUNK_ROWS):
                columns = flat(arrow.Table.from_batches([batch])).columns
                yield Chunk(
                    range(first, first + len(batch)), [as_column(c.to_numpy()) for c in columns]
                )
                first += len(batch)

    with damaged("Parquet"):
        names = flat(parquet.read_schema(path).empty_table()).column_names
    return RawTable(list(names), chunks, {"format": "parquet"}, unit="row")
