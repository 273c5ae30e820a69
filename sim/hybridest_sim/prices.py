"""Made-up prices."""

from collections.abc import Iterator

import numpy as np

from hybridest.arrays import Vector
from hybridest.errors import require

SECTORS = 4
PAIR_HALF_LIFE = 5.0


def simulate_prices(assets: int, *, seed: int = 0) -> Iterator[Vector]:
    """Endless daily closes: a market factor, a factor for each of four sectors (asset k is in
    sector k mod 4), and each asset's own noise. Asset 1 is tied to asset 0: their difference
    reverts with a half-life of five days."""
    require(assets >= 2, "there must be at least 2 assets")
    rng = np.random.default_rng(seed)
    exposure, own, sector = (
        rng.uniform(0.5, 1.5, assets),
        rng.uniform(0.006, 0.02, assets),
        np.arange(assets) % SECTORS,
    )
    prices, spread = rng.uniform(40, 160, assets), 0.0
    while True:
        prices[1] = max(prices[0] + 5 + spread, 0.01)
        yield prices.copy()
        shocks = (
            0.008 * exposure * rng.standard_normal() + 0.005 * rng.standard_normal(SECTORS)[sector]
        )
        prices *= np.exp(2e-4 + shocks + own * rng.standard_normal(assets))
        spread = 0.5 ** (1 / PAIR_HALF_LIFE) * spread + 0.2 * rng.standard_normal()
