"""Games of any size for the benchmarks, drawn from the figures of the built-in cases."""

from functools import cache

import numpy as np

from nashgrid import models
from nashgrid.datasets import Study, load_study
from nashgrid.game import Game

UNITS = 10
SELL_BACK = 0.8


@cache
def _figures() -> Study:
    return load_study("microgrids-5")


def microgrid_game(count: int, sell_back: bool, slots: int = 24, seed: int = 0) -> Game:
    """A monotone game of `count` microgrids with ten units each, over one day in `slots` slots.

    The price slope falls with the count, so that prices are alike at any size. With `sell_back`, every
    fifth microgrid has little demand, and sells.
    """
    rng = np.random.default_rng(seed)
    tables = _figures().tables
    generators, batteries = (
        tables[name].drop(columns=["name", "microgrid"]).dropna(axis="columns").to_dict("records")
        for name in ("generators", "batteries")
    )
    day = np.interp(np.arange(slots) * 24 / slots, np.arange(24), tables["demand"]["MG1"], period=24)

    microgrids = {}
    for number in range(count):
        name = f"MG{number + 1}"
        own_generators = rng.choice(generators, rng.integers(3, 8))
        own_batteries = rng.choice(batteries, UNITS - len(own_generators))
        scale = rng.uniform(0.8, 1.2) * (0.1 if sell_back and number % 5 == 1 else 1)
        microgrids[name] = models.Microgrid(
            demand=scale * day,
            generators={f"{name} generator {i}": models.Generator(**row) for i, row in enumerate(own_generators, 1)},
            batteries={
                f"{name} battery {i}": models.Battery(**row, end_tolerance=0.01)
                for i, row in enumerate(own_batteries, 1)
            },
        )

    if not sell_back:
        return models.microgrid_game(microgrids, models.Market(price_slope=0.05 / count), 24 / slots)
    # Identical microgrids are monotone while 1 / sum(1 / a) >= (H + 1) rho^2 zeta / (8 (1 - rho)).
    # More curvature only helps, so the flattest microgrid decides. A base price makes up for the low slope.
    flattest = 1 / max(
        sum(1 / unit.quadratic_cost for unit in grid.generators.values())
        + sum(1 / unit.quadratic_cost for unit in grid.batteries.values())
        for grid in microgrids.values()
    )
    slope = 0.8 * flattest * 8 * (1 - SELL_BACK) / ((count + 1) * SELL_BACK**2)
    market = models.Market(price_slope=slope, base_price=3.0, sell_back=SELL_BACK)
    return models.microgrid_game(microgrids, market, 24 / slots)
