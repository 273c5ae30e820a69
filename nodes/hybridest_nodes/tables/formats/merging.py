"""Topics that each have their own times, as one table with a row for each time."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hybridest.arrays import Ints
from hybridest.clock import LEAST_SLACK
from hybridest.errors import require, unknown
from hybridest_nodes.tables.raw import Cells, Chunk, RawTable, Sparse

Stamps = NDArray[np.generic]


class Topic(NamedTuple):
    stamps: Stamps
    """Numbers, or datetime64. All topics are on one clock, in one unit."""
    columns: Mapping[str, Cells]


def chosen_topics(wanted: Sequence[str], known: Iterable[str]) -> list[str]:
    """All, if none is named."""
    names = {name.lstrip("/"): name for name in known}
    for name in wanted:
        if name.lstrip("/") not in names:
            raise unknown("topic", name, names.values())
    return list(dict.fromkeys(names[name.lstrip("/")] for name in wanted)) or [*names.values()]


def goes_back(stamps: Stamps) -> bool:
    """Whether there is a stray stamp or a new clock, and not just a few out of place."""
    steps = np.diff(stamps.astype(float))
    return bool((steps > 0).any() and -steps.min() > LEAST_SLACK * np.median(steps[steps > 0]))


def rows_by_time(stamps: Sequence[Stamps]) -> list[Ints]:
    """Each topic's rows. Topics share the row of a time, and a topic that repeats one gets more."""
    repeats = []
    for own in stamps:
        order, repeat = np.argsort(own, kind="stable"), np.zeros(len(own), int)
        repeat[order] = np.arange(len(own)) - np.searchsorted(own[order], own[order])
        repeats.append(repeat)
    times, repeat = np.concatenate(stamps), np.concatenate(repeats)
    order, rows = np.lexsort((repeat, times)), np.zeros(len(times), int)
    new = (times[order][1:] != times[order][:-1]) | (np.diff(repeat[order]) != 0)
    rows[order[1:]] = np.cumsum(new)
    return np.split(rows, np.cumsum([len(own) for own in stamps])[:-1])


def topics_table(
    topics: Mapping[str, Topic],
    time: str,
    unit: str | None,
    kind: str,
    notes: dict[str, None],
    prefixed: bool = True,
) -> RawTable:
    """`time` names the column of stamps, and `unit` is theirs, if they are numbers and it is known.

    With several topics, a column's name starts with its topic's, if they are `prefixed`.
    """
    topics = {name: topic for name, topic in topics.items() if len(topic.stamps)}
    require(topics, "it has no rows of data")
    names, columns = [time], list[Cells | Sparse]()
    if len(topics) == 1:
        ((stamps, own),) = topics.values()
        names, columns = [time, *own], [stamps, *own.values()]
    else:
        rows = rows_by_time([topic.stamps for topic in topics.values()])
        every = np.concatenate([topic.stamps for topic in topics.values()])
        stamps = np.zeros(max(own.max() for own in rows) + 1, every.dtype)
        stamps[np.concatenate(rows)] = every
        columns = [stamps]
        for (name, topic), its_rows in zip(topics.items(), rows, strict=True):
            prefix = f"{name.strip('/')}/" if prefixed else ""
            names += [prefix + column for column in topic.columns]
            columns += [Sparse(its_rows, cells) for cells in topic.columns.values()]
            if goes_back(topic.stamps):
                notes[f"the clock of {name} goes back. Read it alone, with --topic"] = None
    chunk = Chunk(np.arange(1, len(stamps) + 1), columns)
    facts = {"format": kind, "topics": {name: len(one.stamps) for name, one in topics.items()}}
    return RawTable(names, lambda: iter([chunk]), dict(facts), notes, "row", time=0, time_unit=unit)


def untimed_table(columns: Mapping[str, Cells], kind: str, notes: dict[str, None]) -> RawTable:
    """A topic that has no stamps, and so can only be read alone."""
    require(columns, "it has no rows of data")
    cells = list(columns.values())
    chunk = Chunk(np.arange(1, len(cells[0]) + 1), cells)
    return RawTable(list(columns), lambda: iter([chunk]), {"format": kind}, notes, "row")
