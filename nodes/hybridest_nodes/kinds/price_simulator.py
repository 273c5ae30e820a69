"""Kind `price_simulator`: made-up daily prices, as bars or as ticks."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from pydantic import Field

from hybridest_nodes.node import Message, Roles, Source, SourceSettings
from hybridest_sim import simulate_prices


class PriceSettings(SourceSettings):
    assets: int = Field(20, ge=2, le=5000)
    rate: float = Field(100.0, gt=0)
    duration: float | None = Field(None, gt=0)
    ticks: bool = False
    seed: int | None = Field(None, ge=0)


class PriceSimulator(Source, Roles):
    """`rate` days pass in a second. The symbols are S0, S1, ..."""

    Settings = PriceSettings
    outputs = ("prices",)
    repeatable = True
    _done = 0

    def stream(self) -> Iterator[float | tuple[str, Message]]:
        settings = self.settings
        seed = self.context.seed if settings.seed is None else settings.seed
        last = round(settings.duration * settings.rate) if settings.duration else None
        for day, prices in islice(
            enumerate(simulate_prices(settings.assets, seed=seed)), self._done, last
        ):
            yield day / settings.rate
            bar, self._done = {f"S{k}": price for k, price in enumerate(prices.tolist())}, day + 1
            if not settings.ticks:
                yield "prices", {"timestamp": day / settings.rate, **bar}
                continue
            moments = np.random.default_rng([seed, day]).uniform(0.01, 0.99, len(bar)).tolist()
            for moment, symbol in sorted(zip(moments, bar, strict=True)):
                yield (
                    "prices",
                    {
                        "timestamp": (day + moment) / settings.rate,
                        "symbol": symbol,
                        "price": bar[symbol],
                    },
                )

    def checkpoint(self) -> Message:
        return {"days": self._done}

    def restore(self, state: Message) -> None:
        self._done = state["days"]
