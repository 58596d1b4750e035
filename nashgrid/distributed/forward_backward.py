"""The preconditioned forward-backward iteration of Yi and Pavel, as Agarwal, Simpson-Porco and Pavel state it."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from nashgrid.distributed.agents import Agents
from nashgrid.distributed.algorithm import AFFINE_COUPLING, Algorithm, Feature, Needs, require_positive
from nashgrid.distributed.conditions import Condition
from nashgrid.distributed.curvature import spectral_norm
from nashgrid.distributed.setup import Setup
from nashgrid.distributed.transport import Mixer, Transport
from nashgrid.distributed.views import Summary
from nashgrid.distributed.weights import laplacian
from nashgrid.errors import ModelError, listing
from nashgrid.game.arrays import Floats, Sparse, selection
from nashgrid.game.compiled import CompiledGame

_STEPS = ("step_size", "consensus_step", "dual_step")


class State(NamedTuple):
    decisions: Floats
    multipliers: Floats
    auxiliaries: Floats
    # The Laplacian of the auxiliaries, kept so that they are sent once a round.
    flows: Floats
    normals: Floats


class Iteration:
    """One round for the held agents, given their gradients. `agents` supplies sets and blocks."""

    def __init__(self, method: "ForwardBackward", agents: Any, transport: Transport) -> None:
        self.agents, self._weight = agents, method.edge_weight
        self._consensus_step, self._dual_step = (
            np.asarray(step)[transport.held, None] for step in (method.consensus_step, method.dual_step)
        )
        self._floor = np.where(agents.is_inequality, 0.0, -np.inf)
        self._of_multipliers = Mixer(transport, "multipliers", laplacian, hold=True)
        self._of_auxiliaries = Mixer(transport, "auxiliaries", laplacian, hold=True)

    def first(self) -> State:
        zeros = np.zeros(self.agents.blocks.shape)
        return State(self.agents.start, zeros, zeros, zeros, np.full(len(self.agents.sets.rows), np.nan))

    def next(self, state: State, gradient: Floats, step_size: Floats) -> State:
        agents, multipliers = self.agents, state.multipliers
        push = gradient + agents.blocks.pressure(multipliers)
        decisions, normals = agents.sets.project_with_multipliers(
            state.decisions - step_size[agents.agent_of] * push
        )
        normals = normals / step_size[agents.agent_of_row]
        if not multipliers.size:
            return state._replace(decisions=decisions, normals=normals)
        disagreement = self._weight * self._of_multipliers(multipliers)
        auxiliaries = state.auxiliaries + self._consensus_step * disagreement
        flows = self._weight * self._of_auxiliaries(auxiliaries)
        mismatch = agents.blocks.mismatch(2 * decisions - state.decisions, multipliers)
        ascent = mismatch - (2 * flows - state.flows) - disagreement
        multipliers = np.maximum(multipliers + self._dual_step * ascent, self._floor)
        return State(decisions, multipliers, auxiliaries, flows, normals)


class _Agents(Agents):
    def __init__(self, method: "ForwardBackward", setup: Setup, transport: Transport) -> None:
        super().__init__(setup, transport)
        self.agent_of_row = np.searchsorted(transport.held, setup.game.row_agent[self.sets.rows])
        self.step_size = np.asarray(method.step_size)[transport.held]
        self.iteration = Iteration(method, self, transport)


@dataclass(frozen=True, kw_only=True)
class ForwardBackward(Algorithm):
    """With L the graph's Laplacian times edge_weight (w), and coupling constraints sum_i (A_i x_i - b_i) <= 0:

        x_i+      = project(x_i - step_size * (gradient_i(x) + A_i' lambda_i))                          (tau)
        z_i+      = z_i + consensus_step * (L lambda)_i                                                  (nu)
        lambda_i+ = lambda_i + dual_step * (A_i (2 x_i+ - x_i) - b_i - (L (2 z+ - z + lambda))_i)     (sigma)

    An inequality's multiplier is then clipped at zero. A step is one number or one for each agent. The defaults
    keep the preconditioner above half the forward operator, which is what the proof needs. The pseudo-gradient
    must be cocoercive, so this is no method for a zero-sum game without curvature. On a game with outputs it is
    `Feedback(sensitivity="exact")`.
    """

    step_size: float | Floats | None = None
    consensus_step: float | Floats | None = None
    dual_step: float | Floats | None = None
    edge_weight: float | None = None

    name = "forward-backward"
    needs = Needs(AFFINE_COUPLING | {Feature.OUTPUTS}, tolerates=frozenset(Condition) - {Condition.DIRECTED})
    advice = "Try a smaller step_size and dual_step."

    def __post_init__(self) -> None:
        require_positive(self, *_STEPS, "edge_weight")

    def objections(self, game: CompiledGame) -> list[str]:
        limited = [game.row_names[row] for row in np.flatnonzero(game.constraints.uses(game.outputs))]
        limited += [game.clearing_names[row] for row in np.flatnonzero(game.clearing.uses(game.outputs))]
        return [f"constraints on outputs ({listing(limited)}; a penalty in the costs will do)"] * bool(
            limited
        )

    def configure(self, setup: Setup) -> Any:
        if setup.game.outputs.stop > setup.game.outputs.start:
            from nashgrid.distributed.feedback import ExactFeedback

            return ExactFeedback(**vars(self)).configure(setup)
        stiffness = setup.stiffness(by_cluster=False)
        step_size = 1 / (stiffness * slowness(setup)) if self.step_size is None else self.step_size
        curvature = typical_curvature(setup.jacobians[0]) or stiffness
        return replace(self, step_size=step_size).with_dual_steps(setup, stiffness, curvature)

    def with_dual_steps(self, setup: Setup, stiffness: float, curvature: float) -> Self:
        """Fill in the other steps for a step_size up to 1 / `stiffness`, and give each agent its own."""
        game, coupling, slow = setup.game, setup.coupling, slowness(setup)
        degrees = setup.topology.union().sum(axis=1).clip(1)
        gains = np.sqrt(_squared_norms(coupling.matrix, game) * _squared_norms(coupling.action, game))
        # Neighbours' pull on a multiplier should match the pull of an agent's own response to it.
        response = gains.mean() / curvature + spectral_norm(coupling.elasticity) / len(degrees)
        weight = self.edge_weight or float(response / degrees.mean()) or 1.0
        load = 2 * weight * degrees + 2 * gains / stiffness + spectral_norm(coupling.elasticity)
        defaults = {"consensus_step": 0.25 / (weight * degrees * slow), "dual_step": 1 / (load * slow)}
        steps = {
            name: defaults.get(name) if getattr(self, name) is None else getattr(self, name)
            for name in _STEPS
        }
        for name, step in steps.items():
            if np.shape(step) not in ((), degrees.shape):
                raise ModelError(f"{name} must be one number, or one for each of the {len(degrees)} agents.")
        each: Any = {
            name: np.full(len(degrees), step, float) for name, step in steps.items() if step is not None
        }
        return replace(self, edge_weight=weight, **each)

    def prepare(self, setup: Setup, transport: Transport) -> Any:
        return _Agents(self, setup, transport)

    def init(self, agents: Any, transport: Transport) -> Any:
        return agents.iteration.first()

    def step(self, state: Any, agents: Any, transport: Transport) -> Any:
        return agents.iteration.next(state, agents.gradient(state.decisions), agents.step_size)

    def summarize(self, state: Any, agents: Any) -> Summary:
        return Summary(agents.sets.rows, state.normals)


def slowness(setup: Setup) -> float:
    """About how many rounds old a neighbour's value may be, counting from one."""
    topology = setup.topology
    return (topology.delay.most + len(topology.whole)) / (1 - topology.loss.probability)


def typical_curvature(jacobian: Sparse) -> float:
    """The median curvature of a player's cost along a variable that has any, else zero."""
    diagonal = jacobian.diagonal()
    return float(np.median(diagonal[diagonal > 0])) if (diagonal > 0).any() else 0.0


def _squared_norms(matrix: Sparse, game: CompiledGame) -> Floats:
    """For each agent, a bound on the squared norm of its block: the largest row sum of |A_i|' |A_i|."""
    sizes = abs(matrix).tocoo()
    row_sums = abs(matrix) @ selection(game.operator, len(game.agents))
    bounds = np.zeros(len(game.agents))
    if sizes.nnz:
        terms = sizes.data * row_sums[sizes.row, game.operator[sizes.col]]
        np.maximum.at(bounds, game.operator, np.bincount(sizes.col, terms, len(game.operator)))
    return bounds
