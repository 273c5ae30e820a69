"""The node behind `hybridest echo`."""

import sys

from hybridest_nodes.node import Message, Node, Outputs, Settings
from hybridest_nodes.recordings.json_lines import to_line
from hybridest_nodes.recordings.strict_json import to_json


class PrinterSettings(Settings):
    count: int | None = None


class Printer(Node):
    """Prints JSON Lines, which escape whatever a terminal would act on."""

    Settings = PrinterSettings
    replayed = False
    _printed = 0

    def step(self, topic: str, message: Message) -> Outputs:
        line = (
            to_line(topic, message) if "topic" in message else to_json({"topic": topic} | message)
        )
        try:
            print(line, flush=True)
        except BrokenPipeError:
            sys.exit(0)
        self._printed += 1
        if self._printed == self.settings.count:
            sys.exit(0)
        return ()
