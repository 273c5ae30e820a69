"""Kind `recorder`: topics to a file, which is never one that exists."""

import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import IO

from hybridest.errors import InputError, require
from hybridest_nodes.host import shape_for
from hybridest_nodes.message import Malformed
from hybridest_nodes.node import Context, Fatal, Message, Node, Outputs, Roles, Settings
from hybridest_nodes.recordings.journal import readable
from hybridest_nodes.recordings.mending import mend
from hybridest_nodes.recordings.writers import writer_for
from hybridest_nodes.shapes import AS_SENT, Shape
from hybridest_nodes.topics import JOURNAL, any_matches

FLUSH_EVERY = 0.5


class RecorderSettings(Settings):
    file: str


class Recorder(Node, Roles):
    """If run.mcap is taken, as after a restart, it writes run.1.mcap, and so on. Meanwhile it
    mends what a killed recorder left."""

    Settings = RecorderSettings
    replayed = False
    verbatim = True
    borrowed: Sequence[tuple[Sequence[str], Shape]] = ()
    """The inputs of the other nodes, and how they read the stamps on them."""
    commands: Sequence[str] = ()
    """The topics on which a message needs no stamp."""

    def __init__(self, settings: RecorderSettings, context: Context) -> None:
        super().__init__(settings, context)
        self.path, self._flushed = context.path(settings.file), 0.0
        self._writer_class = writer_for(self.path)
        self._file: IO[bytes] | None = None
        self._recorded, self._mended = 0, list[str]()
        self._mender: threading.Thread | None = None
        self._own_shape, self._shapes = shape_for(self), dict[str, Shape]()
        require(self.path.parent.is_dir(), f"file: the folder {self.path.parent} does not exist")

    def start(self) -> None:
        wanted, taken = self.path, []
        for number in count(1):
            try:
                self._file = self.path.open("xb")
                break
            except FileExistsError:
                taken.append(self.path)
                self.path = wanted.with_suffix(f".{number}{wanted.suffix}")
            except OSError as error:
                raise InputError(f"{self.path}: cannot write it: {error.strerror}") from None
        assert self._file
        with self._writing():
            self._writer = self._writer_class(self._file)
        self._mender = threading.Thread(target=self._mend, args=(taken,))
        self._mender.start()

    def _mend(self, earlier: Sequence[Path]) -> None:
        with suppress(InputError):  # it is not a killed recorder's
            for path in reversed(earlier):
                if not mend(path).changed:
                    return
                self._mended.append(str(path))

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise Fatal(
                f"cannot write {self.path}: {error.strerror}. What was recorded until now "
                "still opens."
            ) from None

    def step(self, topic: str, message: Message) -> Outputs:
        if topic.startswith(JOURNAL):
            self._write(topic, readable(message))
            return ()
        try:
            seconds = self._shape_of(topic).seconds(topic, message)
        except Malformed:
            if any_matches(self.commands, topic) and "timestamp" not in message:
                # The writer gives it the recording's latest time.
                self._write(topic, message | {"timestamp": 0.0, "stamped": False, AS_SENT: None})
                self._recorded += 1
                return ()
            self._write(
                JOURNAL + self.context.name, {"what": "untimed", "input": topic, "message": message}
            )
            raise
        if (sent := message.get("timestamp")) != seconds:
            message = ({} if sent is None else {AS_SENT: sent}) | message | {"timestamp": seconds}
        self._write(topic, message)
        self._recorded += 1
        return ()

    def _write(self, topic: str, message: Message) -> None:
        with self._writing():
            self._writer.write(topic, message)

    def _shape_of(self, topic: str) -> Shape:
        if topic not in self._shapes:
            told = "timestamp" in self.settings.map or self.settings.time_unit != "s"
            theirs = (shape for inputs, shape in self.borrowed if any_matches(inputs, topic))
            self._shapes[topic] = self._own_shape if told else next(theirs, self._own_shape)
        return self._shapes[topic]

    def tick(self) -> Outputs:
        if time.monotonic() - self._flushed >= FLUSH_EVERY:
            self._flushed = time.monotonic()
            with self._writing():
                self._writer.flush()
        return ()

    def finish(self) -> Outputs:
        with self._writing():
            self._writer.finish()
        if self._mender:
            self._mender.join()
        return ()

    def status(self) -> Message:
        return {"file": str(self.path), "recorded": self._recorded, "mended": self._mended[:]}

    def close(self) -> None:
        if self._file:
            with suppress(OSError):
                self._file.close()
