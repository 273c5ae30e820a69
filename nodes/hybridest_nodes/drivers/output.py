"""What a replay's nodes publish, on its way into the recording."""

from collections import Counter
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Self

from hybridest_nodes.message import Message
from hybridest_nodes.node import RowAnswers
from hybridest_nodes.recordings.series import Series
from hybridest_nodes.recordings.timed_writer import TimedWriter


class Output:
    """Rows are written by another thread, while a kernel works out the next ones."""

    def __init__(self, writer: TimedWriter) -> None:
        self._writer, self.published = writer, Counter[str]()
        self._thread = ThreadPoolExecutor(1)
        self._writing: Future[None] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._thread.shutdown()

    def write(self, topic: str, message: Message) -> None:
        self._wait()
        self._write(topic, message)

    def write_rows(self, answers: RowAnswers) -> None:
        self._wait()
        self._writing = self._thread.submit(self._write_rows, answers)

    def finish(self) -> None:
        self._wait()
        self._writer.finish()

    def _wait(self) -> None:
        if writing := self._writing:
            self._writing = None
            writing.result()

    def _write(self, topic: str, message: Message) -> None:
        self._writer.write(topic, message)
        self.published[topic] += 1

    def _write_rows(self, answers: RowAnswers) -> None:
        series, done = [Series(*one) for one in answers.each], 0
        self.published.update({one.topic: answers.rows for one in series})
        for row, topic, message in answers.others:
            self._writer.write_rows(series, done, row + 1)
            self._write(topic, message)
            done = row + 1
        self._writer.write_rows(series, done, answers.rows)
