"""The step in the decisions that the primal-dual methods share, with the step sizes that an agent keeps."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from nashgrid.distributed.agents import Blocks, Reads
from nashgrid.distributed.sets import Sets
from nashgrid.distributed.setup import Setup
from nashgrid.distributed.step_rule import StepRule, lifted, reserve_of, wanted_inverse
from nashgrid.distributed.transport import Link, Transport
from nashgrid.distributed.views import Summary, View
from nashgrid.game.arrays import Floats, ints, sparse

# A step may grow by this factor in an update, and shrinks at once.
GROWTH = 1.5


class Primal(NamedTuple):
    decisions: Floats
    # The last decisions at which the gradient was defined.
    retreat: Floats
    inverse_steps: Floats
    # For each agent and coupling row: what the agent's own decisions add to one over its multiplier's step.
    compliance: Floats
    # The multipliers of the agents' own constraints.
    normals: Floats


class PrimalAgents:
    """The held agents' sets, blocks and gradients. With nonlinear costs, each follows its own curvature."""

    def __init__(self, setup: Setup, transport: Transport, rule: StepRule) -> None:
        game, coupling, held = setup.game, setup.coupling, transport.held
        self.sets = Sets(game, [setup.agent_sets[agent] for agent in held], setup.passive(False), rule.metric)
        self.blocks = Blocks(coupling, game.operator, held, game.prices.start)
        own = self.sets.columns
        self.adapts = rule.adapts
        self._slopes = _Slopes(setup, transport, rule)
        self._start, self._inverse, self._bound = setup.start[own], rule.inverse[own], rule.bound[own]
        self._metric, self._piece = rule.metric[own], np.searchsorted(own, rule.piece[own])
        self._is_coupled, self._dual_weight = rule.is_coupled[own], rule.dual_weight
        self._softening, self._distance, self._force = (
            rule.softening[own],
            rule.distance[own],
            rule.force[own],
        )
        self._has_say = ~setup.passive(False)[own] | (
            np.bincount(self._piece, ~setup.passive(False)[own])[self._piece] == 0
        )
        self._overlaps = rule.overlaps[(held[:, None] * len(coupling) + np.arange(len(coupling))).ravel()][
            :, own
        ]
        self._elastic = self.blocks.shares * rule.elastic
        pattern = game.constraints.pattern[self.sets.rows]
        self._column_of_row = np.searchsorted(own, pattern.indices[pattern.indptr[:-1]])

        self._lowest, self._highest = (
            np.where(coupling.is_inequality, 0.0, -np.inf),
            np.full(len(coupling), np.inf),
        )
        markets = slice(len(coupling.rows), len(coupling))
        self._lowest[markets] = np.maximum(
            self._lowest[markets], game.lower[game.prices] / coupling.factors[markets]
        )
        self._highest[markets] = game.upper[game.prices] / coupling.factors[markets]

    def first(self) -> Primal:
        start, normals = self.sets.project(self._start), np.full(len(self.sets.rows), np.nan)
        return Primal(start, start, self._inverse, self._compliance(self._inverse, self._bound), normals)

    def publish(self, primal: Primal) -> None:
        """Send the decisions to the agents whose costs use them."""
        self._slopes.publish(primal.decisions)

    def descend(self, primal: Primal, multipliers: Floats, relaxation: Floats | float = 1.0) -> Primal:
        """x + relaxation * (project(x - step * (gradient + A' multipliers)) - x), at the decisions last published."""
        decisions, retreat, inverse, compliance, _ = primal
        pressure, slopes = self.blocks.pressure(multipliers), self._slopes.read()
        if self.adapts:
            gradient, bound, own = slopes
            is_defined = np.isfinite(gradient)
            if not is_defined.all():
                is_defined = np.bincount(self._piece, ~is_defined)[self._piece] == 0
                gradient = np.where(is_defined, gradient, 0.0)
            bound, own = (np.where(np.isfinite(values), np.abs(values), 0.0) for values in (bound, own))
            force = np.maximum(np.maximum(np.abs(gradient), np.abs(pressure)), 1e-3 * self._force)
            floor = self._softening * force / np.maximum(self._distance, np.abs(decisions))
            wanted = wanted_inverse(bound, own, floor, self._is_coupled, self._dual_weight) * self._has_say
            inverse = lifted(np.maximum(wanted, inverse / GROWTH), self._metric, self._piece)
            compliance = self._compliance(inverse, bound)
        else:
            gradient = slopes
        target, normals = self.sets.project_with_multipliers(decisions - (gradient + pressure) / inverse)
        moved = decisions + relaxation * (target - decisions)
        if self.adapts:
            moved = np.where(is_defined, moved, (decisions + retreat) / 2)
            retreat = np.where(is_defined, decisions, retreat)
        return Primal(
            moved, retreat, inverse, compliance, normals * (inverse / self._metric)[self._column_of_row]
        )

    def clip(self, multipliers: Floats) -> Floats:
        """An inequality's multiplier is not negative, and a price keeps to its bounds."""
        return np.minimum(np.maximum(multipliers, self._lowest), self._highest)

    def view(self, primal: Primal, multipliers: Floats) -> View:
        return self.blocks.view(primal.decisions, multipliers)

    def summary(self, primal: Primal) -> Summary:
        return Summary(self.sets.rows, primal.normals)

    def _compliance(self, inverse: Floats, bound: Floats) -> Floats:
        return (self._overlaps @ (1 / reserve_of(inverse, bound))).reshape(self.blocks.shape) + self._elastic


class _Slopes:
    """Gradients, and if the steps adapt, the Jacobian's weighted row sums and its diagonal.

    An agent whose private cost depends on a variable that a cluster-mate operates sends it these.
    """

    def __init__(self, setup: Setup, transport: Transport, rule: StepRule) -> None:
        slopes, operator = setup.slopes, setup.game.operator
        self._reads = reads = Reads("decisions", slopes.values, slopes.rows, operator, transport)
        columns, targets = np.flatnonzero(transport.is_held[operator]), operator[slopes.columns]
        self._relay = None
        if np.any(targets != slopes.rows):
            self._relay = Link(transport, "slopes", slopes.rows, np.arange(len(targets)), targets)
        self._size, self._partials = len(columns), None
        self._positions = np.searchsorted(columns, slopes.columns[transport.is_held[targets]])
        if rule.adapts:
            rows, copies, partials = reads.functions.partials()
            width = max(reads.functions.width, 1)
            keys, places = np.unique(rows * width + copies, return_inverse=True)
            self._partials = partials.combine(
                sparse(1.0, places, np.arange(len(rows)), (len(keys), len(rows)))
            )
            self._entries = ints(keys // width)
            along, across = slopes.columns[reads.rows[self._entries]], reads.columns[keys % width]
            self._weights, self._is_own = (
                rule.safety * rule.units[across] / rule.units[along],
                along == across,
            )

    def publish(self, decisions: Floats) -> None:
        self._reads.link.send(decisions)

    def read(self) -> Floats:
        values = self._reads.link.receive()
        slopes = self._reads.functions.value(values)
        if self._partials is None:
            slopes = self._relay.exchange(slopes) if self._relay else slopes
            return np.bincount(self._positions, slopes, self._size)
        partials, count = self._partials.value(values), len(slopes)
        bounds = np.bincount(self._entries, np.abs(partials) * self._weights, count)
        parts = [slopes, bounds, np.bincount(self._entries, partials * self._is_own, count)]
        if self._relay:
            parts = self._relay.exchange(np.column_stack(parts)).T
        return [np.bincount(self._positions, part, self._size) for part in parts]
