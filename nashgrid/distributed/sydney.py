"""SYDNEY, from Yi and Pavel, "Asynchronous distributed algorithm for seeking generalized Nash equilibria"."""

from dataclasses import dataclass

import numpy as np

from nashgrid.distributed.algorithm import Needs
from nashgrid.distributed.conditions import Condition
from nashgrid.distributed.edges import EdgeAgents, EdgeMethod, State
from nashgrid.distributed.setup import Setup
from nashgrid.distributed.transport import Transport
from nashgrid.game.arrays import Floats


@dataclass(frozen=True, kw_only=True)
class Sydney(EdgeMethod):
    """With B_i = A_i x_i - b_i, a variable Z_l on each edge l = i -> j, and the incidence matrix V:

        lambda~_i = clip(lambda_i + dual_step * (B_i + (V Z)_i))                           (sigma)
        outlook_i = 2 lambda~_i - lambda_i
        x~_i      = project(x_i - primal_step * (gradient_i(x) + A_i' outlook_i))          (tau)
        Z~_l      = Z_l - edge_step * (outlook_j - outlook_i)                              (gamma)

    and each variable moves by the share `relaxation` (eta) towards its new value. A larger `dual_weight` makes the
    default steps longer in the multipliers and shorter in the decisions. The pseudo-gradient must be cocoercive,
    so this is no method for a zero-sum game without curvature.
    """

    name = "sydney"
    needs = Needs(tolerates=frozenset(Condition) - {Condition.DIRECTED})

    def default_relaxations(self, setup: Setup) -> Floats:
        topology = setup.topology
        age = (
            topology.delay.most / 2 + (len(topology.whole) - 1) / 2 + 1 / (1 - topology.loss.probability) - 1
        )
        return np.full(topology.size, 1 / (1 + 2 * age))

    def init(self, agents: EdgeAgents, transport: Transport) -> State:
        return agents.first_state()

    def step(self, state: State, agents: EdgeAgents, transport: Transport) -> State:
        agents.send(state)
        softness = agents.softness.receive() if agents.softness else None
        ascended = agents.ascend(state, agents.flows.receive(), softness)
        outlooks = agents.outlooks.exchange(2 * ascended - state.multipliers)
        return agents.update(state, ascended, outlooks, softness)
