"""Kind `recorder`: topics to a file, which is never one that exists."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from typing import IO

from hybridest.errors import InputError, require
from hybridest_nodes.node import Context, Fatal, Message, Node, Outputs, Settings
from hybridest_nodes.recordings.writers import writer_for

FLUSH_EVERY = 0.5


class RecorderSettings(Settings):
    file: str


class Recorder(Node):
    """If run.mcap is taken, as after a restart, it writes run.1.mcap, and so on."""

    Settings = RecorderSettings
    replayed = False

    def __init__(self, settings: RecorderSettings, context: Context) -> None:
        super().__init__(settings, context)
        self.path, self._flushed = context.path(settings.file), 0.0
        self._writer_class = writer_for(self.path)
        self._file: IO[bytes] | None = None
        require(self.path.parent.is_dir(), f"file: the folder {self.path.parent} does not exist")

    def start(self) -> None:
        wanted = self.path
        for number in count(1):
            try:
                self._file = self.path.open("xb")
                break
            except FileExistsError:
                self.path = wanted.with_suffix(f".{number}{wanted.suffix}")
            except OSError as error:
                raise InputError(f"{self.path}: cannot write it: {error.strerror}") from None
        assert self._file
        with self._writing():
            self._writer = self._writer_class(self._file)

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
        with self._writing():
            self._writer.write(topic, message)
        return ()

    def tick(self) -> Outputs:
        if time.monotonic() - self._flushed >= FLUSH_EVERY:
            self._flushed = time.monotonic()
            with self._writing():
                self._writer.flush()
        return ()

    def finish(self) -> Outputs:
        with self._writing():
            self._writer.finish()
        return ()

    def status(self) -> Message:
        return {"file": str(self.path)}

    def close(self) -> None:
        if self._file:
            with suppress(OSError):
                self._file.close()
