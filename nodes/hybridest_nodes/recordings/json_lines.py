"""Recordings in JSON Lines: a message a line, with its topic in the field `topic`."""

from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

from hybridest.errors import require
from hybridest_nodes.message import Message
from hybridest_nodes.recordings.log_times import LogTime
from hybridest_nodes.recordings.strict_json import dump, encode, load
from hybridest_nodes.recordings.tags import OWN_TOPIC, untagged_fields
from hybridest_nodes.recordings.timed_writer import TimedWriter

if TYPE_CHECKING:
    from hybridest_nodes.recordings.series import Series


def _renamed(fields: Message, old: str, new: str) -> Message:
    return {new if key == old else key: value for key, value in fields.items()}


def _line(topic: str, fields: Message, text: str) -> str:
    if "topic" in fields:
        text = dump(_renamed(fields, "topic", OWN_TOPIC))
    return f'{text[:-1]}{"," if fields else ""}"topic":{dump(topic)}}}'


def to_line(topic: str, message: Message) -> str:
    """Without the line's end."""
    return _line(topic, *encode(message))


class JsonLinesWriter(TimedWriter):
    def _append(self, topic: str, fields: Message, text: str, time: LogTime) -> None:
        self._file.write(f"{_line(topic, fields, text)}\n".encode())

    def _append_rows(self, series: "Sequence[Series]", rows: slice) -> None:
        endings = [f',"topic":{dump(one.topic)}}}\n'.encode() for one in series]
        for texts in zip(*(one.texts[rows] for one in series), strict=True):
            self._file.writelines(text[:-1] + end for text, end in zip(texts, endings, strict=True))


def json_messages(lines: Iterable[str], notes: dict[str, None]) -> Iterator[tuple[str, Message]]:
    topic = ""
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        try:
            message = load(line)
            if isinstance(message, dict):
                topic = str(message.pop("topic", ""))
                if '"$' in line:
                    message = untagged_fields(_renamed(message, OWN_TOPIC, "topic"))
        except (ValueError, RecursionError) as error:
            require(
                not line.endswith("\n"),
                f"line {number} is not JSON: {getattr(error, 'msg', error)}",
            )
            advice = ". `hybridest mend` removes it" if topic else ""
            notes[f"line {number}, the last, is cut short and was left out{advice}"] = None
            return
        require(isinstance(message, dict), f"line {number} is not a JSON object")
        yield topic, message
