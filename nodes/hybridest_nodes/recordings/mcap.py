"""Reading recordings in MCAP. The file's metadata record "hybridest" has the format version."""

import struct
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

from hybridest.errors import InputError, require
from hybridest_nodes.message import Message
from hybridest_nodes.recordings.mcap_bytes import FORMAT, MAGIC, SIGNATURE
from hybridest_nodes.recordings.strict_json import load
from hybridest_nodes.recordings.tags import untagged_fields

MCAP_MAGIC = MAGIC[:5]


def mcap_profile(path: Path) -> str:
    with path.open("rb") as file:
        head = file.read(64)
    return head[21 : 21 + int.from_bytes(head[17:21], "little")].decode(errors="replace")


def mcap_encodings(path: Path) -> set[str]:
    """Of its channels; or, without a summary to list them, of its first message."""
    from mcap.reader import make_reader

    with path.open("rb") as file, suppress(Exception):  # reading the messages reports any damage
        if (summary := make_reader(file).get_summary()) and summary.channels:
            return {channel.message_encoding for channel in summary.channels.values()}
    return {channel.message_encoding for _, channel, _ in islice(mcap_records(path, {}), 1)}


def mcap_records(path: Path, notes: dict[str, None]) -> Iterator[tuple[Any, Any, Any]]:
    """Each message after its schema and channel. In the order written, which a cut file also
    allows."""
    from mcap import records
    from mcap.exceptions import EndOfFile
    from mcap.stream_reader import StreamReader

    channels, schemas = dict[int, records.Channel](), dict[int, records.Schema]()
    with path.open("rb") as file:
        try:
            for record in StreamReader(file, validate_crcs=True).records:
                if isinstance(record, records.Message):
                    channel = channels[record.channel_id]
                    yield schemas.get(channel.schema_id), channel, record
                elif isinstance(record, records.Channel):
                    channels[record.id] = record
                elif isinstance(record, records.Schema):
                    schemas[record.id] = record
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
            file.seek(0)
            ours = file.read(len(SIGNATURE)) == SIGNATURE
            advice = ". `hybridest mend` makes it whole, for other programs" if ours else ""
            notes[f"the recording is cut short; what was there has been read{advice}"] = None


def mcap_messages(path: Path, notes: dict[str, None]) -> Iterator[tuple[str, Message]]:
    for _, channel, record in mcap_records(path, notes):
        topic, encoding = channel.topic, channel.message_encoding
        if encoding != "json":
            notes[f"{topic} is in {encoding}, not JSON, and was left out"] = None
            continue
        try:
            message = load(record.data)
            if b'"$' in record.data and isinstance(message, dict):
                message = untagged_fields(message)
        except (ValueError, RecursionError) as error:
            raise InputError(f"the recording is damaged in a message on {topic}: {error}") from None
        if isinstance(message, dict):
            yield topic, {"timestamp": record.log_time / 1e9} | message
