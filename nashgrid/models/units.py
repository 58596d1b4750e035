"""Generators, batteries and a market, each of which fills a Pyomo block.

Power is in MW, energy in MWh and cost in money. `hours` is the length of a slot.
"""

import math
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass

import pyomo.environ as pyo

from nashgrid.errors import ModelError


@dataclass(frozen=True, kw_only=True)
class Generator:
    """Costs quadratic_cost * power^2 + linear_cost * power + fixed_cost an hour (a, b and c)."""

    max_power: float
    min_power: float = 0.0
    quadratic_cost: float = 0.0
    linear_cost: float = 0.0
    fixed_cost: float = 0.0

    def build(self, block: pyo.Block, slots: Collection[Hashable], hours: float = 1.0) -> None:
        """Add the variable `power[t]` and the expression `cost` to `block`."""
        _require(self.min_power <= self.max_power, block, "min_power must not exceed max_power")
        block.power = pyo.Var(_in_order(slots), bounds=(self.min_power, self.max_power))
        block.cost = pyo.Expression(
            expr=hours
            * sum(
                self.quadratic_cost * power**2 + self.linear_cost * power + self.fixed_cost
                for power in block.power.values()
            )
        )


@dataclass(frozen=True, kw_only=True)
class Battery:
    """Costs quadratic_cost * power^2 + linear_cost * |power| + fixed_cost an hour. Positive power discharges.

    It loses the share `leakage` of its charge in an hour, and must end within `end_tolerance` of
    `final_charge`, which defaults to `initial_charge`. With `end_before_last_slot` that condition holds
    at the start of the last slot, as in the papers, and the battery is free to empty itself afterwards.
    """

    capacity: float
    max_power: float
    max_charging: float | None = None  # max_power, if not given
    initial_charge: float = 0.0
    final_charge: float | None = None
    leakage: float = 0.0
    quadratic_cost: float = 0.0
    linear_cost: float = 0.0
    fixed_cost: float = 0.0
    end_tolerance: float = 0.0
    end_before_last_slot: bool = False

    def build(self, block: pyo.Block, slots: Collection[Hashable], hours: float = 1.0) -> None:
        """Add the variables `power[t]` and `charge[t]` (at the end of slot t) and the expression `cost`.

        `initial_charge`, `final_charge` and `end_tolerance` become mutable parameters, and the expression
        `carried_over` is the initial charge of a horizon that follows.
        """
        charging = self.max_power if self.max_charging is None else self.max_charging
        final = self.initial_charge if self.final_charge is None else self.final_charge
        _require(min(self.max_power, charging, self.end_tolerance) >= 0, block, "limits must not be negative")
        _require(0 <= self.initial_charge <= self.capacity, block, "initial_charge must lie in [0, capacity]")
        _require(0 <= final <= self.capacity, block, "final_charge must lie in [0, capacity]")
        _require(0 <= self.leakage < 1, block, "leakage must lie in [0, 1)")

        block.initial_charge = pyo.Param(initialize=self.initial_charge, mutable=True, within=pyo.Reals)
        block.final_charge = pyo.Param(initialize=final, mutable=True, within=pyo.Reals)
        block.end_tolerance = pyo.Param(initialize=self.end_tolerance, mutable=True, within=pyo.Reals)
        slots, order = _in_order(slots), list(slots)
        block.power = pyo.Var(slots, bounds=(-charging, self.max_power))
        _require(len(order) > self.end_before_last_slot, block, "the end condition needs more slots")
        block.charge = pyo.Var(slots, bounds=(0, self.capacity))

        kept = (1 - self.leakage) ** hours
        *starts, carried_over = [block.initial_charge, *(kept * block.charge[t] for t in order)]
        start = dict(zip(order, starts, strict=True))
        block.storage = pyo.Constraint(slots, rule=lambda b, t: b.charge[t] == start[t] - hours * b.power[t])
        last = starts[-1] if self.end_before_last_slot else block.charge[order[-1]]
        block.end = pyo.Constraint(
            expr=(block.final_charge - block.end_tolerance, last, block.final_charge + block.end_tolerance)
        )
        block.carried_over = pyo.Expression(expr=carried_over)
        block.cost = pyo.Expression(
            expr=hours
            * sum(
                self.quadratic_cost * power**2 + self.linear_cost * abs(power) + self.fixed_cost
                for power in block.power.values()
            )
        )


@dataclass(frozen=True, kw_only=True)
class Market:
    """A main grid whose price is base_price + price_slope * (all purchases), in money per MWh.

    It pays the share `sell_back` (rho) of that price for what it is sold. At 0, nothing can be sold.
    """

    price_slope: float
    base_price: float = 0.0
    sell_back: float = 0.0

    def build(
        self,
        block: pyo.Block,
        slots: Collection[Hashable],
        traders: Collection[str],
        hours: float = 1.0,
        max_purchase: Mapping[str, float] | None = None,
    ) -> None:
        """Add the expression `price[t]` and, for each name in `traders`, the block `trader[name]`.

        A trader has the variables `buy[t]` and, with sell-back, `sell[t]`, and the expressions `net[t]`
        and `cost`. The market's three figures become mutable parameters.
        """
        _require(0 <= self.sell_back <= 1, block, "sell_back must lie in [0, 1]")
        block.price_slope = pyo.Param(initialize=self.price_slope, mutable=True, within=pyo.Reals)
        block.base_price = pyo.Param(initialize=self.base_price, mutable=True, within=pyo.Reals)
        slots = _in_order(slots)
        block.price = pyo.Expression(slots)
        block.trader = pyo.Block(list(traders))
        caps = max_purchase or {}
        _require(all(name in block.trader for name in caps), block, "max_purchase must name only traders")
        for name, trader in block.trader.items():
            trader.buy = pyo.Var(slots, bounds=(0, caps.get(name, math.inf)))
        for t in slots:
            block.price[t] = block.base_price + block.price_slope * sum(
                trader.buy[t] for trader in block.trader.values()
            )

        if self.sell_back:
            block.sell_back = pyo.Param(initialize=self.sell_back, mutable=True, within=pyo.Reals)
        for trader in block.trader.values():
            net = billed = {t: trader.buy[t] for t in slots}
            if self.sell_back:
                trader.sell = pyo.Var(slots, bounds=(0, None))
                net = {t: trader.buy[t] - trader.sell[t] for t in slots}
                billed = {t: trader.buy[t] - block.sell_back * trader.sell[t] for t in slots}
            trader.net = pyo.Expression(slots, initialize=net)
            trader.cost = pyo.Expression(expr=hours * sum(block.price[t] * billed[t] for t in slots))


def _in_order(slots: Collection[Hashable]) -> Collection[Hashable]:
    """Pyomo would sort the keys of a dict, and so reorder time."""
    return slots if isinstance(slots, pyo.Set) else list(slots)


def _require(holds: bool, block: pyo.Block, rule: str) -> None:
    if not holds:
        raise ModelError(f"In '{block.name}', {rule}.")
