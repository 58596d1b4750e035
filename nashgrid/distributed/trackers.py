"""The part of a game that one process holds under tracking ADMM: its agents' variables, shares and problems."""

import numpy as np
import scipy.sparse as sp

from nashgrid.backends.problem import Polyhedron
from nashgrid.distributed.local_problems import LocalProblems
from nashgrid.distributed.proximal import find_curvatures
from nashgrid.distributed.scopes import Scopes, Slots
from nashgrid.distributed.sets import region_of
from nashgrid.distributed.setup import Setup
from nashgrid.distributed.tracked import Kind, find_tracked
from nashgrid.distributed.transport import Transport
from nashgrid.distributed.views import View
from nashgrid.game.arrays import Floats, Sparse, row_of_entries, selection, sparse

# An agent with more inequalities than this moves its slacks after its decisions, to keep its problem small.
JOINT_SLACKS = 150
# The share of its curvature that every variable gets as a proximal weight, so that each problem has one answer.
FLOOR = 1e-4


class Trackers:
    """Decisions are one flat array, agent after agent. Estimates are another, with an entry for each of `slots`."""

    def __init__(self, setup: Setup, transport: Transport, by_degree: bool) -> None:
        game, coupling, is_held = setup.game, setup.coupling, transport.is_held
        tracked = find_tracked(game, coupling)
        scopes = Scopes(game, setup.topology, tracked, by_degree)
        curvatures = find_curvatures(game, tracked, scopes, setup.start)
        self.slots = slots = Slots(scopes, transport)
        self.columns = columns = np.flatnonzero(is_held[game.operator])
        self.rows = np.flatnonzero((game.row_agent >= 0) & is_held[game.row_agent])
        self._count, self._agent_of = (
            len(transport.held),
            np.searchsorted(transport.held, game.operator[columns]),
        )
        self._agent_of_slot = np.searchsorted(transport.held, slots.agent)

        def on_slots(matrix: Sparse) -> Sparse:
            own = sp.csr_array(matrix[:, columns])
            rows = slots.at(row_of_entries(own), game.operator[columns][own.indices])
            return sparse(own.data, rows, own.indices, (len(slots), len(columns)))

        self.shares, pushes = on_slots(tracked.shares), on_slots(tracked.pushes)
        self._pushes, self._constant = sp.csr_array(pushes.T), tracked.constant[columns]
        offsets, echoes = sp.coo_array(tracked.offsets[:, transport.held]), tracked.echoes
        self.offsets = np.zeros(len(slots))
        self.offsets[slots.at(offsets.row, transport.held[offsets.col])] = offsets.data
        here = is_held[echoes.agents]
        ends = [slots.at(numbers[here], echoes.agents[here]) for numbers in (echoes.targets, echoes.sources)]
        self.echoes = sparse(echoes.factors[here], ends[0], ends[1], (len(slots), len(slots)))

        number, scope = slots.number, scopes.scope[slots.node]
        self.kinds, self.mass, self.gaps = tracked.kinds[number], scopes.mass[slots.node], scopes.gaps[scope]
        is_handed_down = scopes.is_tree[scope]
        self.mass[is_handed_down] = 1.0
        self.sizes = np.where(is_handed_down, 1, scopes.sizes[scope])
        self.elasticity = tracked.elasticity[number] * self.mass / self.sizes
        self.hops = scopes.hops[slots.node]
        self.lower, self.upper = tracked.lower[number], tracked.upper[number]
        self.first_gains = curvatures.gains[number] / self.mass
        self.slowness = float(max(np.max(scopes.gaps**-0.5, initial=1.0), scopes.depths.max(initial=0.0)))

        self._private = sp.csr_array(tracked.private[columns][:, columns])
        self._own, self._proximal = (m[columns][:, columns] for m in (curvatures.own, curvatures.proximal))
        self.typical = curvatures.typical[columns]
        self._split_pushes(pushes, curvatures.ratios[number])
        self._lay_out_problems(setup, curvatures.money)

        is_row, is_price = (
            number < len(coupling.rows),
            (number >= len(coupling.rows)) & (number < len(coupling)),
        )
        self._price_slots, self._row_slots = np.flatnonzero(is_price), np.flatnonzero(is_row)
        self._price_factors = coupling.factors[number[is_price]]
        self._shown = np.r_[columns, game.prices.start + number[is_price] - len(coupling.rows)]
        # The two sides of a range are tracked apart, in one scope, and shown as one multiplier.
        keys = slots.agent[is_row] * len(game.constraints) + coupling.rows[number[is_row]]
        keys, places = np.unique(keys, return_inverse=True)
        self._holders, self._shown_rows = np.divmod(keys, max(len(game.constraints), 1))
        self._way_back = sparse(
            coupling.factors[number[is_row]], places, self._row_slots, (len(keys), len(slots))
        )
        self._sum_slots = np.flatnonzero((self.kinds == Kind.SUM) | (self.kinds == Kind.VARIABLE))

    def gradient(self, decisions: Floats, estimates: Floats) -> Floats:
        """Each agent's gradient of its player's Lagrangian, at its own estimates."""
        return self._constant + self._private @ decisions + self._pushes @ estimates

    def tune(self, gains: Floats, caution: float) -> None:
        """Bring the agents' problems in line with the weights of a state."""
        if caution != self._tuned[1] or not (
            gains is self._tuned[0] or np.array_equal(gains, self._tuned[0])
        ):
            self._tuned, self.hessian = (gains, caution), self._hessian(gains, caution)
            self._problems.reweigh(self.hessian)

    def respond(self, decisions: Floats, trials: Floats) -> tuple[Floats, Floats]:
        """Solve each agent's problem, for the estimates that would result if it neither moved nor kept slack.

        Returns the decisions and the multipliers of the agents' own rows.
        """
        seen, joint = trials.clip(self.lower, self.upper), self._joint
        seen[joint] = trials[joint]
        slopes = np.r_[
            self.gradient(decisions, seen), self.ratios[joint] * (trials[joint] - self.lower[joint])
        ]
        point, normals = self._problems.solve(slopes - self.hessian @ np.r_[decisions, np.zeros(len(joint))])
        return point[: len(decisions)], normals

    def per_agent(self, on_decisions: Floats, on_slots: Floats) -> Floats:
        return np.bincount(self._agent_of, on_decisions, self._count) + np.bincount(
            self._agent_of_slot, on_slots, self._count
        )

    def view(self, decisions: Floats, estimates: Floats, gaps: Floats) -> View:
        values = np.r_[decisions, self._price_factors * estimates[self._price_slots]]
        sums, sizes = self._sum_slots, self.sizes[self._sum_slots]
        disagreement = (
            float(np.sum((gaps[sums] / self.gaps[sums]) ** 2 / sizes)),
            float(np.sum(estimates[sums] ** 2 / sizes)),
        )
        return View(
            self._shown, values, self._shown_rows, self._way_back @ estimates, self._holders, disagreement
        )

    def _split_pushes(self, pushes: Sparse, ratios: Floats) -> None:
        """Where a push is a multiple of the share, an agent foresees its own effect exactly, else it bounds it."""
        shares, is_felt = self.shares, (self.kinds == Kind.MULTIPLIER) | (self.kinds == Kind.SUM)
        inner, share, push = (
            a.multiply(b).sum(axis=1) for a, b in ((shares, pushes), (shares, shares), (pushes, pushes))
        )
        self._is_exact = is_felt & (inner > (1 - 1e-12) * np.sqrt(share * push))
        self._is_bounded = is_felt & ~self._is_exact & (share + push > 0)
        self.ratios = np.where(self._is_exact, inner / share.clip(1e-300), ratios)
        joint = np.flatnonzero(self._is_exact & np.isfinite(self.lower) & np.isinf(self.upper))
        agents = self._agent_of_slot[joint]
        self._joint = joint[np.bincount(agents, minlength=1)[agents] <= JOINT_SLACKS]

    def _hessian(self, gains: Floats, caution: float) -> Sparse:
        """Over the decisions and then the joint slacks."""
        careful = np.where(self.kinds == Kind.SUM, max(caution, 1.0), 1.0)
        weights = gains * (self._is_exact * careful + self._is_bounded * caution / 2)
        shares = sp.hstack([self.shares, selection(self._joint, len(gains)).T], format="csr")
        pushed = self._pushes @ sp.diags_array(weights * self._is_bounded / self.ratios) @ self._pushes.T
        own = sp.csr_array(self._own + caution * self._proximal + pushed)
        own.resize((shares.shape[1],) * 2)
        hessian = own + shares.T @ sp.diags_array(weights * self.ratios) @ shares
        floor = np.r_[
            FLOOR * np.maximum(hessian.diagonal()[: len(self.typical)], self.typical),
            np.zeros(len(self._joint)),
        ]
        return sp.csr_array(hessian + sp.diags_array(floor))

    def _lay_out_problems(self, setup: Setup, money: float) -> None:
        game, joint, size = setup.game, self._joint, len(self.columns)
        own = region_of(game, self.columns, self.rows)
        region = Polyhedron(
            sp.hstack([own.matrix, sp.csr_array((len(self.rows), len(joint)))], format="csr"),
            own.row_lower,
            own.row_upper,
            np.r_[own.lower, np.zeros(len(joint))],
            np.r_[own.upper, np.full(len(joint), np.inf)],
        )
        curvatures = np.r_[self.typical, (self.first_gains * self.ratios)[joint]]
        passive = np.r_[setup.passive(by_cluster=False)[self.columns], np.zeros(len(joint), dtype=bool)]
        self._tuned, self.hessian = (self.first_gains, 1.0), self._hessian(self.first_gains, 1.0)
        pattern = abs(self.hessian) + abs(self._hessian(self.first_gains * np.e, np.pi))
        names = [game.row_names[row] for row in self.rows]
        self._problems = LocalProblems(pattern, region, np.sqrt(money / curvatures), money, passive, names)
        weights = np.where(passive, 1e-0, 1.0) * np.median(curvatures)
        self._problems.reweigh(sp.diags_array(weights, format="csr"))
        self.start = self._problems.solve(-weights * np.r_[setup.start[self.columns], np.zeros(len(joint))])[
            0
        ][:size]
        self._problems.reweigh(self.hessian)
