"""Choosing a recording's format by its name."""

from pathlib import Path

from hybridest.errors import require
from hybridest_nodes.recordings.json_lines import JsonLinesWriter
from hybridest_nodes.recordings.mcap_writer import McapWriter


def writer_for(path: str | Path) -> type[McapWriter] | type[JsonLinesWriter]:
    suffix = Path(path).suffix.lower()
    require(suffix in (".mcap", ".jsonl"), f"{path}: a recording's name ends in .mcap or .jsonl")
    return McapWriter if suffix == ".mcap" else JsonLinesWriter
