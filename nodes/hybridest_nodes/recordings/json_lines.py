"""Recordings in JSON Lines: a message a line, with its topic in the field `topic`."""

import json
from collections.abc import Iterable, Iterator
from typing import IO

from hybridest.errors import require
from hybridest_nodes.message import Message
from hybridest_nodes.recordings.strict_json import to_json


class JsonLinesWriter:
    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.flush = self.finish = file.flush

    def write(self, topic: str, message: Message) -> None:
        self._file.write(to_json(message | {"topic": topic}).encode() + b"\n")


def json_messages(lines: Iterable[str], notes: dict[str, None]) -> Iterator[tuple[str, Message]]:
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        try:
            message = json.loads(line)
        except (ValueError, RecursionError) as error:
            require(
                not line.endswith("\n"),
                f"line {number} is not JSON: {getattr(error, 'msg', error)}",
            )
            notes[f"line {number}, the last, is cut short and was left out"] = None
            return
        require(isinstance(message, dict), f"line {number} is not a JSON object")
        yield str(message.pop("topic", "")), message
