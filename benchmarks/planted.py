"""The share of random monotone games with a planted equilibrium that `solve` recovers."""

import time
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import linprog

import nashgrid as ng
from benchmarks.measure import print_table

GAMES = 1000
KINDS = ("strongly monotone", "merely monotone", "linear costs", "nonlinear")
TOLERANCE = 1e-6


@dataclass(frozen=True)
class Planted:
    """A game whose pseudo-gradient, in plain units y = x / units, is matrix @ y + offset + growth * exp(y)."""

    kind: str
    game: ng.Game
    units: np.ndarray
    solution: np.ndarray
    matrix: np.ndarray
    offset: np.ndarray
    growth: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    rows: np.ndarray
    limits: np.ndarray
    is_equality: np.ndarray

    def error(self, result: ng.Equilibrium) -> float:
        """The distance from the planted point. Where others solve the game too: the gap by an LP, or the violation."""
        y = result.value(self.game.model.x).to_numpy() / self.units
        if self.kind in ("strongly monotone", "nonlinear"):
            return float(np.abs(y - self.solution).max())
        slope, excess, equal = self.matrix @ y + self.offset, self.rows @ y - self.limits, self.is_equality
        size = 1 + np.abs(y).max()
        near = np.c_[np.maximum(self.lower, y - size), np.minimum(self.upper, y + size)]
        best = linprog(slope, self.rows[~equal], self.limits[~equal], self.rows[equal], self.limits[equal], near)
        violation = np.r_[np.where(equal, np.abs(excess), excess), self.lower - y, y - self.upper].max()
        return float(max(slope @ y - best.fun, violation) / size) if best.success else np.inf


def planted(seed: int) -> Planted:
    """Bounds and rows are slack, binding, or binding with a zero multiplier, and some rows are repeated.

    Each variable, each row and each player's cost has its own unit, between 1e-4 and 1e6.
    """
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    players = int(rng.integers(2, 6))
    owner = np.repeat(np.arange(players), rng.integers(1, 7, players))
    size, is_own = len(owner), owner[:, None] == owner

    factor = rng.normal(size=(size, rng.integers(1, size + 1))) * (rng.random((size, 1)) < 0.8)
    twist = np.triu(rng.normal(size=(size, size)) * (rng.random((size, size)) < 0.4) * ~is_own)
    matrix = (kind != "linear costs") * factor @ factor.T / factor.shape[1] + (twist - twist.T) * rng.integers(2)
    if kind in ("strongly monotone", "nonlinear"):
        matrix += np.diag(10 ** rng.uniform(-2, 0, size))
    growth = (kind == "nonlinear") * rng.random(size)

    solution = rng.normal(size=size) * (rng.random(size) < 0.8)
    side = rng.choice([-1, 0, 1], size)
    room = np.where(rng.random((2, size)) < 0.3, np.inf, rng.uniform(0.1, 3, (2, size)))
    room[:, rng.random(size) < 0.05] = 0.0
    lower, upper = solution - np.where(side < 0, 0, room[0]), solution + np.where(side > 0, 0, room[1])
    forces = side * rng.random(size) * (rng.random(size) < 0.7)

    count = int(rng.integers(1, size + 2))
    holder = np.where(rng.random(count) < 0.5, -1, rng.integers(players, size=count))
    rows = rng.normal(size=(count, size)) * (rng.random((count, size)) < 0.6)
    rows *= (holder[:, None] < 0) | (holder[:, None] == owner)
    is_equality = rng.random(count) < 0.2
    binds = is_equality | (rng.random(count) < 0.6)
    multipliers = binds * np.where(is_equality, rng.normal(size=count), rng.random(count)) * (rng.random(count) < 0.7)
    limits = rows @ solution + ~binds * rng.uniform(0.1, 2, count)
    offset = -(matrix @ solution + growth * np.exp(solution) + rows.T @ multipliers + forces)
    picks = np.r_[np.arange(count), rng.integers(count, size=rng.integers(4))]
    picks = picks[rows[picks].any(axis=1)]
    rows, limits, is_equality, holder = rows[picks], limits[picks], is_equality[picks], holder[picks]

    units, row_units, money = (10 ** rng.uniform(-4, 6, length) for length in (size, len(picks), players))
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(size), bounds=lambda _, j: (lower[j] * units[j], upper[j] * units[j]))

    def dot(coefficients: np.ndarray) -> object:
        return sum(float(coefficients[j] / units[j]) * model.x[j] for j in np.flatnonzero(coefficients))

    def row(_: object, k: int) -> object:
        body, limit = dot(row_units[k] * rows[k]), float(row_units[k] * limits[k])
        return body == limit if is_equality[k] else body <= limit

    model.row = pyo.Constraint(range(len(picks)), rule=row)
    game, halved = ng.Game(model), matrix * np.where(is_own, 0.5, 1.0)
    for player in range(players):
        own = np.flatnonzero(owner == player)
        y = {j: model.x[j] / float(units[j]) for j in own}
        cost = sum(y[j] * (dot(halved[j]) + float(offset[j])) for j in own)
        cost += sum(float(growth[j]) * pyo.exp(y[j]) for j in own if growth[j])
        constraints = [model.row[k] for k in np.flatnonzero(holder == player)]
        game.add_player(player, [model.x[j] for j in own], float(money[player]) * cost, constraints=constraints)
    # These weights undo the players' different units of money.
    game.add_shared([model.row[k] for k in np.flatnonzero(holder < 0)], weights=dict(enumerate(1 / money)))
    return Planted(kind, game, units, solution, matrix, offset, growth, lower, upper, rows, limits, is_equality)


def main() -> None:
    outcomes: Counter[tuple[str, str]] = Counter()
    worst, seconds = dict.fromkeys(KINDS, 0.0), dict.fromkeys(KINDS, 0.0)
    for seed in range(GAMES):
        case, began = planted(seed), time.perf_counter()
        try:
            result = ng.solve(case.game, time_limit=10)
        except ng.SolveError:
            result = None
        seconds[case.kind] += time.perf_counter() - began
        error = 0.0 if result is None else case.error(result)
        outcomes[case.kind, "refused" if result is None else "recovered" if error <= TOLERANCE else "wrong"] += 1
        worst[case.kind] = max(worst[case.kind], error)
    each = GAMES // len(KINDS)
    print_table(
        [
            "Planted games",
            "Drawn",
            "Recovered",
            "Not solved",
            "Certified but wrong",
            "Largest error",
            "Mean seconds",
        ],
        [
            [
                kind,
                each,
                *(outcomes[kind, end] for end in ("recovered", "refused", "wrong")),
                worst[kind],
                seconds[kind] / each,
            ]
            for kind in KINDS
        ],
    )


if __name__ == "__main__":
    main()
