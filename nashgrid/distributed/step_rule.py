"""Default steps of the primal-dual methods: one for each decision, which no choice of units affects.

The methods converge if the preconditioner [[1/sigma, A], [A', 1/tau]], less its graph terms, stays above half a
bound on the gradient's curvature. So 1/tau is that bound times CURVATURE_SHARE plus a reserve, and 1/sigma must
cover the compliance A reserve^-1 A'.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from nashgrid.distributed.curvature import spectral_norm, stiffness
from nashgrid.distributed.magnitudes import magnitudes
from nashgrid.distributed.setup import Setup
from nashgrid.game.arrays import Flags, Floats, Ints, Sparse, ints, row_of_entries, sparse

T = dict(share=0.7, reserve=1.0, flat=0.5, curved=0.05, idle=1e-3, edge=1.0, power=0.5)


class StepRule:
    """What is fixed before a run. All arrays cover the whole game, and each agent is handed its part."""

    def __init__(self, setup: Setup, dual_weight: float = 1.0) -> None:
        game, coupling, start = setup.game, setup.coupling, setup.samples[0]
        self.dual_weight = dual_weight
        gains = sp.csr_array(abs(coupling.matrix.multiply(coupling.action))).sqrt()
        self.is_coupled: Flags = gains.sum(axis=0) > 0
        gradient = np.bincount(setup.slopes.columns, setup.slopes.values.value(start), len(start))
        jacobians = [_finite(jacobian) for jacobian in setup.jacobians]
        own = np.abs(jacobians[0].diagonal())
        self.distance, self.force = _magnitudes(setup, gradient, own)
        is_flat = sum(np.abs(jacobian.diagonal()) for jacobian in jacobians) == 0
        self.softening: Floats = np.where(
            self.is_coupled, np.where(is_flat, T["flat"], T["curved"]), T["idle"]
        )
        floor = self.softening * self.force / self.distance

        self.units = _balanced(jacobians[0], np.maximum(own, floor))
        self.safety = max(_safety(setup, jacobian, self.units, floor) for jacobian in jacobians)
        self.bound = self.safety * (abs(jacobians[0]) @ self.units) / self.units
        self.inverse = wanted_inverse(self.bound, own, floor, self.is_coupled, dual_weight)
        self.piece, is_round = _pieces(setup)
        count = len(self.piece)
        level = np.bincount(self.piece, np.log(self.inverse), count)[self.piece]
        level = np.exp(level / np.bincount(self.piece)[self.piece])
        # A projection onto a polyhedron keeps this weighting of its columns; a disc or a curved set needs none.
        self.metric: Floats = np.where(is_round, 1.0, self.inverse / level)
        self.inverse = lifted(self.inverse, self.metric, self.piece)

        self.elastic = _elastic_compliance(setup)
        self._gains, self._operator, self._agents = gains, game.operator, len(game.agents)
        self._is_constant = setup.slopes.values.is_affine
        self.adapts = not self._is_constant
        self.set_inverse(self.inverse)

    def set_inverse(self, inverse: Floats) -> None:
        """Take these as one over the decisions' steps at the start."""
        self.inverse, reserve = inverse, reserve_of(inverse, self.bound)
        self.overlaps = _overlaps(self._gains, self._operator, self._agents, reserve, self._is_constant)
        own = (self.overlaps @ (1 / reserve)).reshape(self._agents, -1)
        mean = own.mean(axis=0) + self.elastic / self._agents
        # A row that no decision enters is met or not, whatever its multiplier.
        self.mean_compliance: Floats = np.where(mean > 0, mean, 1.0)


def wanted_inverse(
    bound: Floats, own: Floats, floor: Floats, is_coupled: Flags, dual_weight: float
) -> Floats:
    """One over each step, from the bound on the curvature, and the curvature along the decision itself."""
    reserve = np.maximum(is_coupled * T["reserve"] * own ** T["power"] * bound ** (1 - T["power"]), floor)
    return T["share"] * bound + dual_weight * reserve


def reserve_of(inverse: Floats, bound: Floats) -> Floats:
    """What is left for the coupling. A user's step may leave nothing, and then a little is assumed."""
    return np.maximum(inverse - 0.55 * bound, 0.05 * inverse)


def lifted(inverse: Floats, metric: Floats, piece: Ints) -> Floats:
    """The least values above `inverse` that are proportional to `metric` within each piece."""
    levels = np.zeros(len(piece))
    np.maximum.at(levels, piece, inverse / metric)
    return levels[piece] * metric


def _finite(matrix: Sparse) -> Sparse:
    matrix = sp.csr_array(matrix, copy=True)
    matrix.data[~np.isfinite(matrix.data)] = 0.0
    return matrix


def _magnitudes(setup: Setup, gradient: Floats, own: Floats) -> tuple[Floats, Floats]:
    game, coupling = setup.game, setup.coupling
    rows = np.flatnonzero((game.row_agent >= 0) & (game.constraints.degrees == 1))
    shift = game.constraints.constant[rows]
    return magnitudes(
        setup.samples[0],
        gradient,
        own,
        (game.lower[game.decisions], game.upper[game.decisions]),
        sp.vstack([coupling.matrix, game.constraints.linear[rows][:, game.decisions]], format="csr"),
        (
            np.r_[np.where(coupling.is_inequality, -np.inf, coupling.limits), game.row_lower[rows] - shift],
            np.r_[coupling.limits, game.row_upper[rows] - shift],
        ),
    )


def _balanced(jacobian: Sparse, diagonal: Floats) -> Floats:
    """Units of the decisions in which a player's costs weigh as much as its rivals' (Osborne's balancing)."""
    sizes, units = abs(sp.diags_array(1 / diagonal) @ jacobian), diagonal**-0.5
    others = sp.csr_array(sizes - sp.diags_array(sizes.diagonal()))
    for _ in range(60):
        units = units * ((0.1 + others @ units / units) / (0.1 + others.T @ (1 / units) * units)) ** 0.25
    return units


def _safety(setup: Setup, jacobian: Sparse, units: Floats, floor: Floats) -> float:
    """The factor on the Jacobian's row sums that makes them a bound in the sense of cocoercivity."""
    game = setup.game
    sums = np.maximum(abs(jacobian) @ units / units, 1e-6 * floor)
    rows = np.flatnonzero(
        (game.row_agent >= 0) & (game.row_lower == game.row_upper) & (game.constraints.degrees == 1)
    )
    rows = rows[game.constraints.pattern[rows] @ setup.passive(False) == 0]
    equalities = game.constraints.linear[rows][:, game.decisions]

    def measured(scales: Floats) -> float:
        right = sp.diags_array(scales)
        return stiffness(
            sp.csr_array(sp.diags_array(1 / (sums * scales)) @ jacobian @ right), equalities @ right
        )

    # Without coupling the players' costs may be weighted at will. With it, the proof covers only the first.
    return min(measured(sums**-0.5), measured(units) * (3 if len(setup.coupling) else 1)) or 1.0


def _pieces(setup: Setup) -> tuple[Ints, Flags]:
    """For each decision: the first of those that own constraints tie it to, and whether one of these is curved."""
    game = setup.game
    rows = np.flatnonzero(game.row_agent >= 0)
    pattern = game.constraints.pattern[rows][:, game.decisions]
    _, labels = connected_components(sp.block_array([[None, pattern.T], [pattern, None]]), directed=False)
    of_column, of_row = labels[: pattern.shape[1]], labels[pattern.shape[1] :]
    _, firsts, piece = np.unique(of_column, return_index=True, return_inverse=True)
    return ints(firsts[piece]), np.isin(of_column, of_row[game.constraints.degrees[rows] > 1])


def _elastic_compliance(setup: Setup) -> Floats:
    """A diagonal bound on how demand responds to the prices."""
    sizes = abs(setup.coupling.elasticity)
    roots = np.sqrt(np.where(sizes.diagonal() > 0, sizes.diagonal(), np.inf))
    return np.where(np.isfinite(roots), roots, 0.0) * (sizes @ (1 / roots))


def _overlaps(gains: Sparse, operator: Ints, agents: int, reserve: Floats, is_constant: bool) -> Sparse:
    """The matrix that takes 1 / reserve to a diagonal bound on A_i reserve^-1 A_i', agent after agent.

    It is Gershgorin's bound, with the weights that give each agent's rows the same length at the start.
    """
    columns, count = ints(gains.indices), gains.shape[0]
    rows = operator[columns] * count + row_of_entries(gains)
    weighted = gains.data / np.sqrt(np.bincount(rows, gains.data**2 / reserve[columns]))[rows]
    sums = np.bincount(columns, weighted, len(reserve))
    return sparse(gains.data**2 * sums[columns] / weighted, rows, columns, (agents * count, len(reserve)))
