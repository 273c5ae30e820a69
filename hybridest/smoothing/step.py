"""What one sample produced."""

from collections.abc import Sequence

from hybridest.smoothing.layout import Layout
from hybridest.smoothing.results import Estimate, Event, event_from_row
from hybridest.smoothing.window import ACCEPTED, HAS_SMOOTHED, WAITING


class Step:
    """What one sample produced. Each part is decoded when it is asked for."""

    __slots__ = ("_confirmed", "_events", "_layout", "_outcome", "_rows")

    def __init__(
        self,
        layout: Layout,
        outcome: int,
        rows: bytes,
        confirmed: "Step | None" = None,
        events: Sequence[Sequence[float]] = (),
    ) -> None:
        """`rows` are that of now, and then the smoothed one."""
        self._layout, self._outcome, self._rows = layout, outcome, rows
        self._confirmed, self._events = confirmed, events

    @property
    def accepted(self) -> bool:
        """False if the sample came too late to be used."""
        return bool(self._outcome & ACCEPTED)

    @property
    def waiting(self) -> bool:
        """True if its stamp is so far ahead that the next must confirm it. `now` has not moved."""
        return bool(self._outcome & WAITING)

    @property
    def confirmed(self) -> "Step | None":
        """The step of a sample that was waiting, if this one's stamp confirmed it."""
        return self._confirmed

    @property
    def now(self) -> Estimate:
        """The estimate at the latest time seen, from all samples so far."""
        return self._layout.read(self._rows, False)

    @property
    def smoothed(self) -> Estimate | None:
        """The estimate `lag` samples back. None until there have been that many, and whenever it
        would repeat one, as after a sample that is later than the lag."""
        if self._outcome & HAS_SMOOTHED:
            return self._layout.read(self._rows, True)
        return None

    @property
    def events(self) -> list[Event]:
        """The events that this sample settled."""
        if not (self._events or self._confirmed):
            return []
        found = [event_from_row(self._layout.names, row) for row in self._events]
        return self._confirmed.events + found if self._confirmed else found

    def __repr__(self) -> str:
        return f"Step(now={self.now}, smoothed={self.smoothed}, events={self.events})"
