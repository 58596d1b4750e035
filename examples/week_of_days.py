"""A week of day-ahead markets on standard load profiles, with each battery's charge carried from day to day.

Each day the microgrids plan for two days and carry out the first, so a battery may hold energy overnight.
The game is declared once: only its mutable parameters change.
"""

from pathlib import Path

import pandas as pd

import nashgrid as ng
from nashgrid.models import Battery, Generator, Market, Microgrid, microgrid_game

DAYS = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"]
# Each microgrid's standard load profile, and its consumption in GWh a year.
CONSUMERS = {"town": ("H0", 30), "business park": ("G0", 20), "farms": ("L0", 10)}

profiles = pd.read_csv(Path(__file__).with_name("load_profiles.csv"), comment="#", index_col=["day", "hour"])


def two_days_of_demand(name: str, day: int) -> list[float]:
    """In MW, from the midnight that starts the given day of the week."""
    profile, gigawatt_hours = CONSUMERS[name]
    names = [DAYS[day], DAYS[(day + 1) % 7]]
    kinds = [name if name in ("Saturday", "Sunday") else "workday" for name in names]
    return [watts * gigawatt_hours / 1000 for kind in kinds for watts in profiles.loc[kind, profile]]


engine = Generator(max_power=1.5, quadratic_cost=15, linear_cost=60)
store = Battery(capacity=12, max_power=2, initial_charge=6, leakage=0.001, quadratic_cost=2, linear_cost=1)
microgrids = {
    name: Microgrid(
        demand=two_days_of_demand(name, 0),
        generators={f"{name} engine": engine},
        batteries={f"{name} battery": store},
    )
    for name in CONSUMERS
}
game = microgrid_game(microgrids, Market(base_price=30, price_slope=8))
model = game.model
batteries = {name: model.microgrid[name].battery[f"{name} battery"] for name in CONSUMERS}

report = {}
for day, weekday in enumerate(DAYS):
    for name in CONSUMERS:
        model.microgrid[name].demand.store_values(dict(enumerate(two_days_of_demand(name, day))))
    equilibrium = ng.solve(game)

    price = equilibrium.value(model.market.price).iloc[:24]
    report[weekday] = {"lowest price": price.min(), "highest price": price.max()}
    for name, battery in batteries.items():
        # A battery leaks between one slot and the next, also at midnight.
        charge = (1 - store.leakage) * equilibrium.value(battery.charge[23])
        battery.initial_charge = report[weekday][f"{name} MWh"] = charge

print("Prices per MWh, and the charge that each battery carries into the next day")
print(pd.DataFrame(report).T.round(2).to_string())
