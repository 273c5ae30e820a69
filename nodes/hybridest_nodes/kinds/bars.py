"""From ticks and bars to rows of prices, with each symbol's standing."""

import math
from typing import NamedTuple

import numpy as np

from hybridest.arrays import Vector
from hybridest.errors import InputError, quote, require
from hybridest_nodes.node import Message

MOST_SYMBOLS = 5000
_NOT_PRICES = ("timestamp", "seq", "timestamp_ns")


class Bar(NamedTuple):
    t: float
    prices: Vector  # NaN for a symbol that had none
    last: dict[str, float]


def _is_price(value: object) -> bool:
    return type(value) in (int, float) and 0 < value < 1e100  # type: ignore[operator]


class Bars:
    """A bar is {SYMBOL: price, ...} or {prices: {...}}; a tick is {symbol, price}.

    Ticks are gathered into bars `length` seconds long, or with no length, into one for each time.
    """

    def __init__(
        self, symbols: list[str], length: float | None, stale_after: int, delisted_after: int
    ) -> None:
        self._fixed, self._length, self._stale_after, self._delisted_after = (
            bool(symbols),
            length,
            stale_after,
            delisted_after,
        )
        self.last: dict[str, float] = dict.fromkeys(symbols, math.nan)
        self.age: dict[str, int] = dict.fromkeys(symbols, 0)  # bars since its last price
        self.open: float | None = None  # the time of the bar being gathered
        self.closed, self.late = -math.inf, 0

    def take(self, message: Message) -> list[Bar]:
        """Returns the bars that the message completes. A bad message changes nothing."""
        t, is_tick = message["timestamp"], "symbol" in message
        prices = self._tick(message) if is_tick else self._bar(message)
        require(
            len(self.last.keys() | prices.keys()) <= MOST_SYMBOLS,
            f"there are over {MOST_SYMBOLS:,} symbols",
        )
        end = (t // self._length + 1) * self._length if is_tick and self._length else t
        if end <= self.closed or (self.open is not None and end < self.open):
            self.late += 1
            return []
        done = self.close() if self.open is not None and end > self.open else []
        for symbol, price in prices.items():
            if price is None:
                self.age[symbol] = self._delisted_after + 1
            else:
                self.last[symbol], self.age[symbol] = price, -1
        self.open = end
        return done if is_tick else done + self.close()

    def _tick(self, message: Message) -> dict[str, float | None]:
        symbol = message["symbol"]
        require(isinstance(symbol, str) and 0 < len(symbol) <= 64, "symbol must be a short string")
        if message.get("delisted") is True:
            return {symbol: None} if symbol in self.last else {}
        if not _is_price(message.get("price")):
            raise InputError(f"price must be a positive number, not {quote(message.get('price'))}")
        return {symbol: float(message["price"])} if symbol in self.last or not self._fixed else {}

    def _bar(self, message: Message) -> dict[str, float | None]:
        fields = message["prices"] if isinstance(message.get("prices"), dict) else message
        wanted = {
            k: v
            for k, v in fields.items()
            if k not in _NOT_PRICES and isinstance(k, str) and (k in self.last or not self._fixed)
        }
        prices: dict[str, float | None] = {
            name: float(value) for name, value in wanted.items() if _is_price(value)
        }
        require(prices, "the bar has no prices")
        return prices

    def close(self) -> list[Bar]:
        if self.open is None:
            return []
        self.closed, self.open = self.open, None
        self.age = {symbol: age + 1 for symbol, age in self.age.items()}
        prices = [math.nan if self.age[name] else price for name, price in self.last.items()]
        return [Bar(self.closed, np.array(prices), dict(self.last))]

    def new_clock(self) -> None:
        """Ticks that were being gathered go into the new clock's first bar."""
        self.closed, self.open = -math.inf, None

    def standing(self, symbol: str) -> str:
        age = self.age[symbol]
        if math.isnan(self.last[symbol]):
            return "late"
        return (
            "delisted"
            if age > self._delisted_after
            else "stale"
            if age > self._stale_after
            else "fresh"
        )

    def save(self) -> Message:
        return {
            "last": self.last,
            "age": self.age,
            "open": self.open,
            "closed": self.closed,
            "late": self.late,
        }

    def load(self, saved: Message) -> None:
        self.last, self.age, self.open, self.closed, self.late = (saved[key] for key in self.save())
