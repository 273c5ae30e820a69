"""What a replay's nodes publish, on its way into the recording."""

from collections import Counter

from hybridest_nodes.message import Message
from hybridest_nodes.node import RowAnswers
from hybridest_nodes.recordings.series import Series
from hybridest_nodes.recordings.timed_writer import TimedWriter


class Output:
    def __init__(self, writer: TimedWriter) -> None:
        self._writer, self.published = writer, Counter[str]()

    def write(self, topic: str, message: Message) -> None:
        self._writer.write(topic, message)
        self.published[topic] += 1

    def write_rows(self, answers: RowAnswers) -> None:
        series, done = [Series(*one) for one in answers.each], 0
        self.published.update({one.topic: answers.rows for one in series})
        for row, topic, message in answers.others:
            self._writer.write_rows(series, done, row + 1)
            self.write(topic, message)
            done = row + 1
        self._writer.write_rows(series, done, answers.rows)
