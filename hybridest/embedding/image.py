"""A record and all that it points to, laid out in one block of memory at any address."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from hybridest.arrays import IntMatrix, address_of
from hybridest.native.record import Record

WORD, LINE = 8, 64


class _Piece(NamedTuple):
    address: int
    content: np.ndarray  # bytes
    pointers: list[int]  # which of its words are


def _pieces(record: Record, seen: set[int]) -> Iterator[_Piece]:
    seen.add(id(record))
    pointers = []
    for name, (slot, _) in record._numba_type_.layout.items():
        value = getattr(record, name)
        if isinstance(value, Record):
            pointers.append(slot)
            yield from () if id(value) in seen else _pieces(value, seen)
        elif isinstance(value, np.ndarray) and value.size:
            pointers.append(slot)
            yield _Piece(address_of(value), value.reshape(-1).view(np.uint8), [])
    own = vars(record)
    yield _Piece(own["_address"], np.frombuffer(own["_words"], np.uint8), pointers)


def _blocks(pieces: list[_Piece]) -> list[list[_Piece]]:
    """Arrays that overlap stay together. The order owes nothing to addresses, so it repeats."""
    blocks, end = list[list[int]](), 0
    for k in sorted(range(len(pieces)), key=lambda k: pieces[k].address):
        if pieces[k].address >= end:
            blocks.append([])
        blocks[-1].append(k)
        end = max(end, pieces[k].address + len(pieces[k].content))
    return [[pieces[k] for k in block] for block in sorted(blocks, key=min)]


class Image:
    """`functions` are the addresses of the code that the record's whole numbers may hold."""

    def __init__(self, record: Record, functions: Collection[int]) -> None:
        pieces, self.size = list(_pieces(record, set())), 0
        self._offsets: dict[int, int] = {}
        for block in _blocks(pieces):
            self._offsets |= {
                one.address: self.size + one.address - block[0].address for one in block
            }
            end = max(self._offsets[one.address] + len(one.content) for one in block)
            self.size = end + -end % LINE
        memory = np.zeros(self.size, np.uint8)
        for one in pieces:
            memory[self._offsets[one.address] :][: len(one.content)] = one.content
        self._words, self._is_pointer = memory.view(np.int64), np.zeros(self.size // WORD, bool)
        for one in pieces:
            self._is_pointer[np.array(one.pointers, int) + self._offsets[one.address] // WORD] = (
                True
            )
        pointers = self._words[self._is_pointer].tolist()
        self._words[self._is_pointer] = [self._offsets[address] for address in pointers]
        calls = np.flatnonzero(np.isin(self._words, list(functions)))
        self.functions = dict(
            zip((WORD * calls).tolist(), self._words[calls].tolist(), strict=True)
        )
        """By offset, the function whose address belongs there."""
        self._words[calls] = 0
        self.root = self._offsets[vars(record)["_address"]]

    def offset_of(self, array: np.ndarray) -> int:
        return self._offsets[address_of(array)]

    def runs(self) -> IntMatrix:
        """Of equal words that are not zero: the first, the count, the value, and whether the
        memory's own address is to be added."""
        words, is_pointer = self._words, self._is_pointer
        starts = np.flatnonzero(np.r_[True, (words[1:] != words[:-1]) | np.diff(is_pointer)])
        runs = np.c_[starts, np.diff(np.r_[starts, len(words)]), words[starts], is_pointer[starts]]
        return runs[runs[:, 2:].any(1)]
