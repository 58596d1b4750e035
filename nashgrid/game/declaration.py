"""The declaration of a game: notes on a Pyomo model that say who decides what, at which cost."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from nashgrid.errors import ModelError, listing
from nashgrid.game.components import Selection, as_cost


def positive_part(expression: Any) -> Any:
    """max(0, expression) as a Pyomo expression. Use it as a convex term, or raise it to a power above 1."""
    return pyo.Expr_if(IF=expression >= 0, THEN=expression, ELSE=0)


@dataclass(frozen=True, eq=False)
class Agent:
    name: Hashable
    cost: Any = field(repr=False)
    variables: Selection = field(repr=False)


class Player:
    """A player of a game, as returned by `Game.add_player`."""

    def __init__(self, game: "Game", name: Hashable, cost: Any, variables: Any, constraints: Any, takes: Any) -> None:
        self.name = name
        self._game = game
        self._cost = cost
        self._variables = Selection(variables, pyo.Var, f"variables of player '{name}'")
        self._constraints = Selection(constraints, pyo.Constraint, f"constraints of player '{name}'")
        self._takes = Selection(takes, pyo.Expression, f"takes of player '{name}'")
        self._agents: list[Agent] = []

    def __repr__(self) -> str:
        return f"Player({self.name!r})"

    def add_agent(self, name: Hashable, minimize: Any = None, variables: Any = (), maximize: Any = None) -> None:
        """Add an agent with a private cost; the player's cost is the sum of its agents' costs.

        `variables` are those of the player's variables that this agent operates.
        """
        if self._cost is not None:
            raise ModelError(
                f"Player '{self.name}' has a cost of its own, so it cannot have the agent '{name}'. "
                "Declare a cluster without minimize= or maximize=."
            )
        cost = as_cost(minimize, maximize, f"agent '{name}'")
        if cost is None:
            raise ModelError(f"Agent '{name}' needs minimize= or maximize=. Use minimize=0 if it has no cost.")
        agent = Agent(name, cost, Selection(variables, pyo.Var, f"variables of agent '{name}'"))
        _claim(self._game._agent_names, name, "agent")
        self._agents.append(agent)


class Game:
    """Annotates a Pyomo model and leaves it unchanged. The model is read anew at each solve."""

    def __init__(self, model: Any) -> None:
        if not isinstance(model, BlockData):
            raise ModelError(f"Game needs a Pyomo model, not {type(model).__name__}.")
        if not model.parent_component().is_constructed():
            raise ModelError(f"The model '{model.name}' is abstract. Pass the result of its create_instance().")
        self.model = model
        self._players: list[Player] = []
        self._player_names: set[Hashable] = set()
        self._agent_names: set[Hashable] = set()
        self._shared: list[tuple[Selection, dict[Hashable, float] | None]] = []
        self._markets: list[tuple[Selection, Selection]] = []
        self._outputs: list[tuple[Selection, Selection, Any]] = []
        self._shares_the_rest = False
        self._cooperative = False
        self._reader: Any = None

    def __repr__(self) -> str:
        return f"Game(players: {listing(self.players) or 'none'})"

    def __getstate__(self) -> dict[str, Any]:
        # The reader knows components by their identity, which a copy does not keep.
        return {**self.__dict__, "_reader": None}

    @property
    def players(self) -> list[Hashable]:
        """The players' names."""
        return [player.name for player in self._players]

    @property
    def agents(self) -> list[Hashable]:
        """The agents' names, which are a network's nodes. A player without agents is its own agent."""
        return [name for agents in self.clusters.values() for name in agents]

    @property
    def clusters(self) -> dict[Hashable, list[Hashable]]:
        """The names of each player's agents."""
        return {player.name: [a.name for a in player._agents] or [player.name] for player in self._players}

    def add_player(
        self,
        name: Hashable,
        variables: Any = (),
        minimize: Any = None,
        maximize: Any = None,
        constraints: Any = (),
        takes: Any = (),
    ) -> Player:
        """Add a player. Without a cost it is a cluster, and needs agents.

        `variables`, `constraints` and `takes` accept scalars, indexed components, slices, blocks, and lists of
        them. `takes` are named Expressions that the player treats as given, as a price taker does.
        """
        cost = as_cost(minimize, maximize, f"player '{name}'")
        player = Player(self, name, cost, variables, constraints, takes)
        _claim(self._player_names, name, "player")
        self._players.append(player)
        if cost is not None:
            _claim(self._agent_names, name, "agent")
        return player

    def add_shared(self, constraint: Any, weights: Mapping[Any, float] | None = None) -> None:
        """Bind all players by a constraint with one multiplier, which `weights` divides for each player."""
        selection = Selection(constraint, pyo.Constraint, "shared constraints")
        if weights is None:
            self._shared.append((selection, None))
            return
        if not hasattr(weights, "items"):
            raise ModelError("weights= must map each player to a positive number.")
        named = {name_of(player): pyo.value(weight, exception=False) for player, weight in weights.items()}
        for name, weight in named.items():
            if not (isinstance(weight, Real) and 0 < float(weight) < math.inf):
                raise ModelError(f"The weight of player '{name}' must be a positive number, not {weight}.")
        self._shared.append((selection, named))

    def add_market(self, price: Any, constraint: Any) -> None:
        """Let a price that no player owns clear `supply >= demand` or `supply == demand`, index by index."""
        self._markets.append(
            (Selection(price, pyo.Var, "market prices"), Selection(constraint, pyo.Constraint, "market constraints"))
        )

    def add_outputs(self, variables: Any, equations: Any, measured_by: Any = None) -> None:
        """Add variables that no player owns, defined by as many equations, whose response all anticipate.

        `measured_by` is the agent that measures them all, or maps agents to the outputs that each measures.
        """
        outputs = Selection(variables, pyo.Var, "outputs")
        self._outputs.append((outputs, Selection(equations, pyo.Constraint, "output equations"), measured_by))

    @classmethod
    def cooperative(cls, model: Any, agents: Mapping[Hashable, Any]) -> "Game":
        """The model's one objective is everybody's cost; `agents` maps a name to its variables.

        A constraint on one agent's variables is its own, and any other is shared.
        """
        game = cls(model)
        objectives = list(model.component_data_objects(pyo.Objective, active=True))
        if len(objectives) != 1:
            found = listing(objective.name for objective in objectives) or "none"
            raise ModelError(f"A cooperative game needs exactly one active objective; the model has {found}.")
        if not isinstance(agents, Mapping):
            raise ModelError("agents must map each agent's name to its variables.")
        cost = _total_cost(objectives)
        for name, variables in agents.items():
            game.add_player(name, variables=variables, minimize=cost)
        game._shares_the_rest = game._cooperative = True
        return game

    @classmethod
    def from_blocks(cls, model: Any) -> "Game":
        """Each top-level block with objectives is a player, and its sub-blocks with objectives are its agents.

        Players and agents take their blocks' names. Constraints outside all players are shared.
        """
        game = cls(model)
        for block, objectives in _blocks_with_objectives(model):
            units = _blocks_with_objectives(block)
            cost = None if units else _total_cost(objectives)
            player = game.add_player(block.name, variables=block, constraints=block, minimize=cost)
            own = list(block.component_data_objects(pyo.Objective, active=True, descend_into=False))
            if units and own:
                player.add_agent(block.name, minimize=_total_cost(own))
            for unit, unit_objectives in units:
                player.add_agent(unit.name, minimize=_total_cost(unit_objectives), variables=unit)
        if not game._players:
            raise ModelError(f"No top-level block of the model '{model.name}' has an active objective.")
        game._shares_the_rest = True
        return game


def name_of(member: Any) -> Hashable:
    """The name of a player or agent that is given by name, as a `Player`, or as its block."""
    return member.name if isinstance(member, Player | BlockData) else member


def _claim(taken: set[Hashable], name: Hashable, role: str) -> None:
    if name is None or not isinstance(name, Hashable):
        raise ModelError(f"{name!r} cannot name a {role}: use a string, a number or a tuple.")
    if name in taken:
        raise ModelError(f"The game already has a{'n' * (role == 'agent')} {role} named '{name}'.")
    taken.add(name)


def _blocks_with_objectives(parent: Any) -> list[tuple[Any, list[Any]]]:
    blocks = parent.component_data_objects(pyo.Block, active=True, descend_into=False)
    found = [(block, list(block.component_data_objects(pyo.Objective, active=True))) for block in blocks]
    return [(block, objectives) for block, objectives in found if objectives]


def _total_cost(objectives: list[Any]) -> Any:
    return sum(objective if objective.is_minimizing() else -objective for objective in objectives)
