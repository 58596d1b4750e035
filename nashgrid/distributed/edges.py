"""Edge variables, by which the agents of SYDNEY and ADAGNES pass a constraint's mismatch to their neighbours."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from nashgrid.distributed.algorithm import Algorithm, require_positive
from nashgrid.distributed.primal_dual import Primal, PrimalAgents
from nashgrid.distributed.setup import Setup
from nashgrid.distributed.step_rule import StepRule, T
from nashgrid.distributed.transport import Link, Transport
from nashgrid.distributed.views import Summary, View
from nashgrid.distributed.weights import spectral_gap
from nashgrid.game.arrays import Floats, Ints, ints, row_of_entries, sparse


class State(NamedTuple):
    decisions: Floats
    retreat: Floats
    inverse_steps: Floats
    compliance: Floats
    normals: Floats
    multipliers: Floats
    # One row for each edge that starts at a held agent.
    flows: Floats
    # The logarithm of the factor by which compliance has changed since the start, averaged with the neighbours'.
    softness: Floats

    @property
    def primal(self) -> Primal:
        return Primal(*self[:5])


@dataclass(frozen=True, eq=False)
class Plan:
    """Edge l runs from `tails[l]`, who keeps its variable, to `heads[l]`. The tails are sorted."""

    rule: StepRule
    tails: Ints
    heads: Ints
    # For each coupling row.
    edge_steps: Floats
    # For each agent.
    relaxations: Floats


@dataclass(frozen=True, kw_only=True)
class EdgeMethod(Algorithm):
    """The settings of both methods. A step that is given holds for all agents, in the units of the user's model."""

    primal_step: float | None = None
    dual_step: float | None = None
    edge_step: float | None = None
    relaxation: float | None = None
    dual_weight: float = 1.0
    _plan: Plan | None = field(default=None, repr=False, compare=False)

    advice = "Try a smaller relaxation, or another dual_weight."

    def __post_init__(self) -> None:
        require_positive(self, "primal_step", "dual_step", "edge_step", "dual_weight")
        require_positive(self, "relaxation", at_most=2)

    def default_relaxations(self, setup: Setup) -> Floats:
        raise NotImplementedError

    def configure(self, setup: Setup) -> Self:
        rule, graph, rates = StepRule(setup, self.dual_weight), setup.topology.union(), setup.topology.rates
        rule.adapts = not setup.slopes.values.is_affine and self.primal_step is None
        if self.primal_step is not None:
            rule.metric = np.ones(len(rule.metric))
            rule.set_inverse(rule.metric / self.primal_step)
        tails, heads = row_of_entries(graph), ints(graph.indices)
        # The faster end keeps an edge's variable.
        forward = (rates[tails] > rates[heads]) | ((rates[tails] == rates[heads]) & (tails < heads))
        degrees = graph.sum(axis=1).clip(1)
        roots = sp.diags_array(1 / degrees)
        gap = 2 * spectral_gap(sp.csr_array((sp.eye_array(len(rates)) + roots @ graph) / 2))
        edge_steps = T["edge"] * rule.mean_compliance / (degrees.mean() * (gap) ** 0.5)
        if self.edge_step is not None:
            edge_steps = self.edge_step * setup.coupling.factors**2
        relaxations = (
            self.default_relaxations(setup)
            if self.relaxation is None
            else np.full(len(rates), self.relaxation)
        )
        return replace(self, _plan=Plan(rule, tails[forward], heads[forward], edge_steps, relaxations))

    def prepare(self, setup: Setup, transport: Transport) -> "EdgeAgents":
        assert self._plan
        return EdgeAgents(self, self._plan, setup, transport)

    def observe(self, state: State, agents: "EdgeAgents") -> View:
        return agents.view(state.primal, state.multipliers)

    def summarize(self, state: State, agents: "EdgeAgents") -> Summary:
        return agents.summary(state.primal)


class EdgeAgents(PrimalAgents):
    def __init__(self, method: EdgeMethod, plan: Plan, setup: Setup, transport: Transport) -> None:
        super().__init__(setup, transport, plan.rule)
        held, everyone, graphs = transport.held, np.arange(setup.topology.size), setup.topology.whole
        tails, heads = plan.tails, plan.heads
        self.flows = Link(transport, "flows", tails, np.arange(len(tails)), heads, graphs=graphs)
        self.outlooks = Link(transport, "outlooks", everyone, heads, tails, graphs=graphs)
        self._tail, head = (
            np.searchsorted(held, self.outlooks.receivers),
            np.searchsorted(held, self.flows.receivers),
        )
        self._from_tails, self._from_heads = _summation(self._tail, len(held)), _summation(head, len(held))
        self._relaxation = plan.relaxations[held, None]
        self._primal_relaxation = plan.relaxations[setup.game.operator[self.sets.columns]]
        self._degrees = np.bincount(np.r_[self._tail, head], minlength=len(held))[:, None]
        self._edge_steps, self._mean = plan.edge_steps, plan.rule.mean_compliance
        self._dual_steps = None if method.dual_step is None else method.dual_step / setup.coupling.factors**2
        self.softness = None
        if self.adapts and len(tails) and len(setup.coupling) and method.edge_step is None:
            receivers, senders = np.r_[tails, heads], np.r_[heads, tails]
            self.softness = Link(transport, "softness", everyone, senders, receivers, graphs=graphs)
            self._listener = np.searchsorted(held, self.softness.receivers)
            self._first_compliance = self._compliance(self._inverse, self._bound) @ (1 / self._mean)

    def first_state(self) -> State:
        multipliers = self.clip(np.zeros(self.blocks.shape))
        flows = np.zeros((len(self._tail), self.blocks.shape[1]))
        return State(*self.first(), multipliers, flows, np.zeros(len(multipliers)))

    def send(self, state: State) -> None:
        self.publish(state.primal)
        self.flows.send(state.flows)
        if self.softness:
            self.softness.send(state.softness)

    def ascend(self, state: State, inflows: Floats, softness: Floats | None) -> Floats:
        """The multipliers after a full step, given the edge variables and the softness that have arrived."""
        steps, degrees = self._dual_steps, self._degrees
        if steps is None:
            if softness is not None:
                factors = np.exp((state.softness[self._listener] + softness) / 2)
                degrees = np.bincount(self._listener, factors, len(degrees))[:, None]
            steps = 1 / (
                state.compliance
                + 2 * np.maximum(degrees, 1e-300 if self._degrees.any() else 1e-3) * self._edge_steps
            )
        mismatch = self.blocks.mismatch(state.decisions, state.multipliers)
        mismatch += self._from_heads @ inflows - self._from_tails @ state.flows
        return self.clip(state.multipliers + steps * mismatch)

    def update(self, state: State, ascended: Floats, outlooks: Floats, softness: Floats | None) -> State:
        outlook = 2 * ascended - state.multipliers
        primal = self.descend(state.primal, outlook, self._primal_relaxation)
        steps, own = self._relaxation[self._tail] * self._edge_steps, state.softness
        if softness is not None:
            steps = steps * np.exp((own[self._tail] + softness[: len(self._tail)]) / 2)[:, None]
            takes_part = self._first_compliance > 0
            measured = np.log(
                primal.compliance @ (1 / self._mean) / self._first_compliance,
                where=takes_part,
                out=own.copy(),
            )
            around = np.bincount(self._listener, softness, len(own)) / self._degrees[:, 0]
            own = own + self._relaxation[:, 0] * (0.5 * (around - own) + 0.1 * (measured - own))
        flows = state.flows - steps * (outlooks - outlook[self._tail])
        return State(
            *primal, state.multipliers + self._relaxation * (ascended - state.multipliers), flows, own
        )


def _summation(labels: Ints, count: int):
    matrix = sparse(1.0, labels, np.arange(len(labels)), (count, len(labels)))
    return matrix.toarray() if count == 1 else matrix
