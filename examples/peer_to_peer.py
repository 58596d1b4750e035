"""Prosumers trade energy in pairs. Each pair has a price of its own, which clears its trade."""

from itertools import combinations, permutations

import pyomo.environ as pyo

import nashgrid as ng

SOLAR = {"farm": 14.0, "school": 7.0, "bakery": 1.0, "flats": 0.0}  # kW
WANTED = {"farm": 4.0, "school": 6.0, "bakery": 9.0, "flats": 8.0}
RETAIL, FEED_IN = 30.0, 8.0  # cents per kWh

m = pyo.ConcreteModel()
m.peers = pyo.Set(initialize=list(SOLAR))
m.pairs = pyo.Set(initialize=list(combinations(SOLAR, 2)))
m.consume = pyo.Var(m.peers, bounds=(0, None))
m.grid = pyo.Var(m.peers, bounds=(-10, 10))  # import, or export if negative
m.sell = pyo.Var(list(permutations(SOLAR, 2)), bounds=(-5, 5))  # from the first peer to the second
m.price = pyo.Var(m.pairs)
m.agreed = pyo.Constraint(m.pairs, rule=lambda m, a, b: m.sell[a, b] + m.sell[b, a] == 0)
m.balance = pyo.Constraint(m.peers, rule=lambda m, a: m.consume[a] + sum(m.sell[a, :]) == SOLAR[a] + m.grid[a])

game = ng.Game(m)
for a in m.peers:
    others = [b for b in m.peers if b != a]
    discomfort = 4 * (m.consume[a] - WANTED[a]) ** 2
    bill = FEED_IN * m.grid[a] + (RETAIL - FEED_IN) * ng.positive_part(m.grid[a]) + 0.5 * m.grid[a] ** 2
    income = sum(m.price[(a, b) if (a, b) in m.pairs else (b, a)] * m.sell[a, b] for b in others)
    network_fee = sum(0.5 * m.sell[a, b] ** 2 for b in others)
    game.add_player(
        a,
        variables=[m.consume[a], m.grid[a], m.sell[a, :]],
        minimize=discomfort + bill + network_fee - income,
        constraints=m.balance[a],
    )
game.add_market(m.price, m.agreed)

if __name__ == "__main__":
    reference = ng.solve(game)
    print("Sales", reference.value(m.sell).unstack().round(2), sep="\n")
    print("Prices", reference.value(m.price).round(2).to_string(), sep="\n")
    print(ng.compare(ng.seek(game), reference))
