"""The blocks, used in a market of the user's own, against closed forms."""

import pyomo.environ as pyo
import pytest

import nashgrid as ng
from nashgrid.models import Battery, Generator, Market

PRICES = {"night": 10, "day": 30}


def trade_at_fixed_prices(unit, hours=1.0):
    m = pyo.ConcreteModel()
    m.unit = pyo.Block()
    unit.build(m.unit, PRICES, hours)
    game = ng.Game(m)
    revenue = hours * sum(price * m.unit.power[slot] for slot, price in PRICES.items())
    game.add_player("owner", variables=m.unit, constraints=m.unit, maximize=revenue - m.unit.cost)
    return m.unit, ng.solve(game)


def test_a_generator_meets_the_price_within_its_limits():
    generator = Generator(min_power=2, max_power=9, quadratic_cost=2, linear_cost=6, fixed_cost=5)
    block, result = trade_at_fixed_prices(generator, hours=0.5)
    assert result.value(block.power).to_dict() == pytest.approx({"night": 2, "day": 6})
    assert result.value(block.cost) == pytest.approx(0.5 * (8 + 12 + 5 + 72 + 36 + 5))


@pytest.mark.parametrize("hours", [0.25, 1, 2])
def test_a_battery_shifts_energy_and_leaks_by_the_hour(hours):
    battery = Battery(capacity=100, max_power=50, leakage=0.1, quadratic_cost=1, linear_cost=2)
    block, result = trade_at_fixed_prices(battery, hours)
    kept = 0.9**hours
    bought = (kept * (30 - 2) - (10 + 2)) / (2 * (1 + kept**2))
    assert result.value(block.power).to_list() == pytest.approx([-bought, kept * bought])
    assert result.value(block.charge).to_list() == pytest.approx([hours * bought, 0], abs=1e-8)


@pytest.mark.parametrize(
    ("figures", "power"),
    [
        ({"linear_cost": 11}, [0, 0]),
        ({"max_charging": 1}, [-1, 1]),
        ({"final_charge": 8, "end_tolerance": 1}, [-5, 3]),
        ({"end_before_last_slot": True}, [0, 5]),
    ],
)
def test_a_battery_s_limits_and_end_condition(figures, power):
    block, result = trade_at_fixed_prices(Battery(capacity=10, max_power=6, initial_charge=5, **figures))
    assert result.value(block.power).to_list() == pytest.approx(power, abs=1e-8)
    assert result.value(block.carried_over) == pytest.approx(5 - sum(power), abs=1e-8)


def test_a_market_pays_its_share_of_the_price_for_sales():
    m = pyo.ConcreteModel()
    m.market = pyo.Block()
    Market(base_price=1, price_slope=2, sell_back=0.5).build(m.market, [0], ["a", "b"], hours=3)
    for name, bought, sold in [("a", 4, 0), ("b", 1, 6)]:
        m.market.trader[name].buy[0], m.market.trader[name].sell[0] = bought, sold
    assert pyo.value(m.market.price[0]) == 11
    assert pyo.value(m.market.trader["b"].net[0]) == -5
    assert pyo.value(m.market.trader["b"].cost) == 3 * 11 * (1 - 0.5 * 6)


@pytest.mark.parametrize(
    ("unit", "fault"),
    [
        (Generator(min_power=2, max_power=1), "min_power"),
        (Battery(capacity=1, max_power=1, initial_charge=2), "initial_charge"),
        (Battery(capacity=1, max_power=1, leakage=1), "leakage"),
        (Battery(capacity=1, max_power=-1), "limits"),
    ],
)
def test_impossible_figures_name_the_block(unit, fault):
    with pytest.raises(ng.ModelError, match=f"In 'unit', {fault}"):
        trade_at_fixed_prices(unit)
