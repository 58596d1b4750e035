"""Agents that minimize one quadratic cost together, under coupled linear or quadratic constraints.

The class of both examples in Li, Wang and Meng, "Cooperative Optimization With Globally Coupled Cost
Function and Coupled Constraints".
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo

from nashgrid.game import Game

# A coefficient, and the names of the decisions that it multiplies.
Term = tuple[float, Sequence[str]]


@dataclass(frozen=True)
class Decision:
    agent: str
    minimum: float = -math.inf
    maximum: float = math.inf


@dataclass(frozen=True)
class Limit:
    """Holds a sum of terms between two values, which are equal for an equation."""

    terms: Sequence[Term]
    minimum: float = -math.inf
    maximum: float = math.inf


def cooperative_game(decisions: Mapping[str, Decision], cost: Sequence[Term], limits: Mapping[str, Limit]) -> Game:
    """The model has the variable `y[decision]`, the objective `cost` and the constraint `limit[name]`."""
    m = pyo.ConcreteModel("cooperative")
    m.y = pyo.Var(list(decisions), bounds=lambda _, name: (decisions[name].minimum, decisions[name].maximum))

    def total(terms: Sequence[Term]) -> Any:
        return sum(math.prod((m.y[name] for name in names), start=coefficient) for coefficient, names in terms)

    def within(_: pyo.ConcreteModel, name: str) -> Any:
        limit = limits[name]
        if limit.minimum == limit.maximum:
            return total(limit.terms) == limit.maximum
        lower, upper = (None if math.isinf(bound) else bound for bound in (limit.minimum, limit.maximum))
        return lower, total(limit.terms), upper

    m.cost = pyo.Objective(expr=total(cost))
    m.limit = pyo.Constraint(list(limits), rule=within)
    agents: dict[Hashable, list[pyo.Var]] = {}
    for name, decision in decisions.items():
        agents.setdefault(decision.agent, []).append(m.y[name])
    return Game.cooperative(m, agents)
