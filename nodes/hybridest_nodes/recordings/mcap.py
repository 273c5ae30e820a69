"""Recordings in MCAP.

Each topic is a channel of JSON messages with a JSON schema, which Foxglove and PlotJuggler read.
The file's metadata record "hybridest" has the format version.
"""

import json
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from hybridest.errors import InputError, require
from hybridest_nodes.message import Message
from hybridest_nodes.recordings.strict_json import to_json

FORMAT = 1
MCAP_MAGIC = b"\x89MCAP"


def _schema(value: object) -> dict[str, object]:
    if isinstance(value, dict):
        return {"type": "object", "properties": {key: _schema(one) for key, one in value.items()}}
    if isinstance(value, list | tuple):
        return {"type": "array", "items": _schema(value[0] if value else 0.0)}
    return {"type": {str: "string", bool: "boolean"}.get(type(value), "number")}


class McapWriter:
    def __init__(self, file: IO[bytes]) -> None:
        from mcap.writer import Writer

        self._file, self._channels = file, dict[str, int]()
        self._writer = Writer(file)
        self._writer.start(library="hybridest")
        self._writer.add_metadata("hybridest", {"format": str(FORMAT)})
        self.flush()

    def write(self, topic: str, message: Message) -> None:
        data = to_json(message).encode()
        if topic not in self._channels:
            schema = self._writer.register_schema(
                topic, "jsonschema", json.dumps(_schema(message)).encode()
            )
            self._channels[topic] = self._writer.register_channel(topic, "json", schema)
        stamp = int(min(max(message["timestamp"], 0), 9e9) * 1e9)
        self._writer.add_message(self._channels[topic], stamp, data, stamp)

    def flush(self) -> None:
        self._writer.flush()
        self._file.flush()

    def finish(self) -> None:
        self._writer.finish()
        self._file.flush()


def mcap_profile(path: Path) -> str:
    with path.open("rb") as file:
        head = file.read(64)
    return head[21 : 21 + int.from_bytes(head[17:21], "little")].decode(errors="replace")


def mcap_messages(path: Path, notes: dict[str, None]) -> Iterator[tuple[str, Message]]:
    """In the order written, which a cut file also allows."""
    from mcap import records
    from mcap.exceptions import EndOfFile
    from mcap.stream_reader import StreamReader

    channels: dict[int, records.Channel] = {}
    with path.open("rb") as file:
        try:
            for record in StreamReader(file, validate_crcs=True).records:
                if isinstance(record, records.Message):
                    channel = channels[record.channel_id]
                    if channel.message_encoding != "json":
                        notes[
                            f"{channel.topic} is in {channel.message_encoding}, not JSON, "
                            "and was left out"
                        ] = None
                    elif isinstance(message := json.loads(record.data), dict):
                        yield channel.topic, {"timestamp": record.log_time / 1e9} | message
                elif isinstance(record, records.Channel):
                    channels[record.id] = record
                elif isinstance(record, records.Metadata) and record.name == "hybridest":
                    version = record.metadata.get("format")
                    require(
                        version == str(FORMAT),
                        f"its format, {version}, is newer than this release reads",
                    )
                elif isinstance(record, records.DataEnd):
                    return
        except InputError:
            raise
        except Exception as error:
            if not isinstance(error, EndOfFile | struct.error) and file.read(1):
                raise InputError(
                    f"the recording is damaged near byte {file.tell():,}: {error}"
                ) from None
            notes["the recording is cut short; what was there has been read"] = None
