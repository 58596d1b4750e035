"""Cournot firms with storage sell at the three buses of a DC network, whose line limits they share."""

import pyomo.environ as pyo

import nashgrid as ng

FIRMS = {"hydro": ("north", 10), "gas": ("south", 22)}  # the plant's bus, and its cost per MWh
CHOKE_PRICE = {"north": 50, "south": 60, "city": 90}
PEAK = [0.7, 1.0, 1.3, 0.9]
# With equal reactances, two thirds of a transfer take the direct line.
LINES = {("north", "south"): 20, ("north", "city"): 22, ("south", "city"): 30}

m = pyo.ConcreteModel()
m.hours = pyo.RangeSet(0, len(PEAK) - 1)
m.generate = pyo.Var(list(FIRMS), m.hours, bounds=(0, 60))
m.discharge = pyo.Var(list(FIRMS), m.hours, bounds=(-10, 10))
m.sell = pyo.Var(list(FIRMS), list(CHOKE_PRICE), m.hours, bounds=(0, None))


@m.Expression(list(CHOKE_PRICE), m.hours)
def price(m, bus, t):
    return PEAK[t] * CHOKE_PRICE[bus] - sum(m.sell[:, bus, t])


@m.Expression(list(CHOKE_PRICE), m.hours)
def injection(m, bus, t):
    supply = sum(m.generate[f, t] + m.discharge[f, t] for f, (home, _) in FIRMS.items() if home == bus)
    return supply - sum(m.sell[:, bus, t])


@m.Constraint(list(LINES), m.hours)
def line(m, start, end, t):
    return -LINES[start, end], (m.injection[start, t] - m.injection[end, t]) / 3, LINES[start, end]


@m.Constraint(list(FIRMS), m.hours)
def balance(m, f, t):
    return m.generate[f, t] + m.discharge[f, t] == sum(m.sell[f, :, t])


@m.Constraint(list(FIRMS), m.hours)
def storage(m, f, t):
    """The store holds 20 MWh, and starts and ends half full."""
    charge = 10 - sum(m.discharge[f, s] for s in range(t + 1))
    return charge == 10 if t == m.hours.last() else (0, charge, 20)


game = ng.Game(m)
for f, (_, fuel) in FIRMS.items():
    revenue = sum(m.price[bus, t] * m.sell[f, bus, t] for bus, t in m.price)
    cost = sum((fuel + 0.2 * m.generate[f, t]) * m.generate[f, t] + 0.3 * m.discharge[f, t] ** 2 for t in m.hours)
    game.add_player(
        f,
        variables=[m.generate[f, :], m.discharge[f, :], m.sell[f, :, :]],
        maximize=revenue - cost,
        constraints=[m.balance[f, :], m.storage[f, :]],
    )
game.add_shared(m.line)

if __name__ == "__main__":
    reference = ng.solve(game)
    print("Prices", reference.value(m.price).unstack().round(2), sep="\n")
    print("Congestion", reference.shadow_price(m.line).unstack().round(2), sep="\n")
    print(ng.compare(ng.seek(game), reference))
