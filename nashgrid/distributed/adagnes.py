"""ADAGNES, from Yi and Pavel, "Asynchronous distributed algorithm for seeking generalized Nash equilibria"."""

from dataclasses import dataclass

import numpy as np

from nashgrid.distributed.algorithm import Needs
from nashgrid.distributed.conditions import Condition
from nashgrid.distributed.edges import EdgeAgents, EdgeMethod, State
from nashgrid.distributed.setup import Setup
from nashgrid.distributed.step_rule import T
from nashgrid.distributed.transport import Transport
from nashgrid.game.arrays import Floats

T.update(eta=0.5, rate=0.5)


@dataclass(frozen=True, kw_only=True)
class Adagnes(EdgeMethod):
    """`Sydney`'s update, which each agent makes alone when its clock ticks, from buffers that may be stale."""

    name = "adagnes"
    needs = Needs(
        proved_under=frozenset({Condition.DELAY}), tolerates=frozenset({Condition.LOSS, Condition.SWITCHING})
    )
    asynchronous = True

    def default_relaxations(self, setup: Setup) -> Floats:
        topology = setup.topology
        rates = topology.rates
        age = (
            topology.delay.most / 2 * rates / rates.sum()
            + (len(topology.whole) - 1) / 2
            + 1 / (1 - topology.loss.probability)
            - 1
        )
        return T["eta"] / (1 + age) * (rates.min() / rates) ** T["rate"]

    def init(self, agents: EdgeAgents, transport: Transport) -> State:
        state = agents.first_state()
        agents.send(state)
        inflows = np.zeros((len(agents.flows.wires), agents.blocks.shape[1]))
        softness = np.zeros(len(agents.softness.wires)) if agents.softness else None
        agents.outlooks.send(2 * agents.ascend(state, inflows, softness) - state.multipliers)
        return state

    def step(self, state: State, agents: EdgeAgents, transport: Transport) -> State:
        inflows, outlooks = agents.flows.receive(), agents.outlooks.receive()
        softness = agents.softness.receive() if agents.softness else None
        state = agents.update(state, agents.ascend(state, inflows, softness), outlooks, softness)
        agents.send(state)
        agents.outlooks.send(2 * agents.ascend(state, inflows, softness) - state.multipliers)
        return state
