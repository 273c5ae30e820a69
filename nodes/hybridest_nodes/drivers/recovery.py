"""Keeping a live node ready for a kill, and bringing it back after one.

It comes back from its checkpoint, and then silently acts again on what it had taken since. So its
state, its commands and its counts are those that it died with.
"""

import os
import time
from pathlib import Path

from hybridest.errors import InputError
from hybridest_nodes.drivers.acting import act
from hybridest_nodes.drivers.checkpoints import (
    load_checkpoint,
    packed_checkpoint,
    write_checkpoint,
)
from hybridest_nodes.drivers.ledger import Ledger, forget_entries, read_ledger
from hybridest_nodes.host import UNANSWERED, Host
from hybridest_nodes.wire.encoding import pack, unpack

# Checkpoints are a second apart, or further if they would take more than this share of the time.
SHARE_OF_TIME = 0.02


class Recovery:
    """With no path, nothing is kept."""

    def __init__(self, host: Host, path: Path | None) -> None:
        self._host, self._path, self._due = host, path, 0.0
        self._saved = b""
        self.ledger: Ledger | None = None
        self.error, self.resumed = "", False
        self.produced_since = 0
        """How many messages a source had published after its checkpoint."""

    @staticmethod
    def _ledger_path(path: Path) -> Path:
        return path.with_name(f"{path.name}.since")

    def resume(self) -> None:
        if not (self._path and self._path.exists()):
            return
        host, ledger = self._host, self._ledger_path(self._path)
        token, self.resumed = load_checkpoint(self._path, host).get("token"), True
        counts, entries = read_ledger(ledger, token)
        forget_entries(ledger)  # if one of them kills the node, it is not tried again
        for entry in entries:
            for _ in act(host, entry):
                pass
        self.produced_since = max(counts.get("produced", 0) - host.tally["produced"], 0)
        awaited = counts.pop(UNANSWERED, 0)
        host.tally.update(counts)
        host.recount()
        if awaited > host.answers:
            host.reject("interrupted", "the node was killed, or stuck, while it had this message")
        host.roles.resumed()

    def save_if_due(self, now: float) -> None:
        if now >= self._due:
            self.save()
            self._due = now + max(1, (time.perf_counter() - now) / SHARE_OF_TIME)

    def save(self) -> None:
        if not self._path:
            return
        host, token = self._host, os.urandom(8)
        try:
            self._saved = packed_checkpoint(host, token=token)
            write_checkpoint(self._path, self._saved)
            if not self.ledger:
                self.ledger = Ledger(self._ledger_path(self._path), host.tally)
                host.tally.mirror = self.ledger.put
            self.ledger.begin(token, host.node.replayed and host.has_state)
            self.error = ""
        except (InputError, TypeError, OverflowError) as error:
            self.error = str(error)
        except OSError as error:
            self.error = f"{self._ledger_path(self._path)}: cannot write it: {error.strerror}"

    def conclude(self) -> None:
        """The state stays as it was before the window was emptied, but the counts go on."""
        if self._path and self._saved:
            content = unpack(self._saved)
            content["state"] |= self._host.tally.save()
            try:
                write_checkpoint(self._path, pack(content))
                self._ledger_path(self._path).unlink(missing_ok=True)
            except (InputError, OSError) as error:
                self.error = str(error)

    def close(self) -> None:
        if self.ledger:
            self._host.tally.mirror = lambda key, value: None
            self.ledger.close()
