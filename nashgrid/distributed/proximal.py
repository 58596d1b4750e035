"""The curvature that tracking ADMM gives each agent's problem, and its first penalties, from the game's data."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from nashgrid.distributed.scopes import Scopes, dense_blocks
from nashgrid.distributed.tracked import Kind, Tracked
from nashgrid.game.arrays import Floats, Sparse, ints, row_of_entries, sparse
from nashgrid.game.compiled import CompiledGame

DENSE_COLUMNS = 1500


@dataclass(frozen=True, eq=False)
class Curvatures:
    """All are fixed before the run. Matrices are over all decisions, and join no two agents."""

    # Of each agent's own cost, made convex.
    own: Sparse
    # The proximal term that covers what an agent's step leaves out: the others' answers to it.
    proximal: Sparse
    # For each decision a positive curvature, which for a linear cost is its slope over the variable's size.
    typical: Floats
    # What moving a typical decision over its range costs.
    money: float
    # For each tracked number: its first gain, and the ratio of its pushes to its shares.
    gains: Floats
    ratios: Floats


def find_curvatures(game: CompiledGame, tracked: Tracked, scopes: Scopes, start: Floats) -> Curvatures:
    sizes, gaps = scopes.sizes[scopes.of_number], scopes.gaps[scopes.of_number]
    shares, pushes, echoes = tracked.shares, tracked.pushes, tracked.echoes

    def only(kind: Kind, factors: Floats | float = 1.0) -> Sparse:
        return sp.diags_array((tracked.kinds == kind) * factors)

    echo = sparse(echoes.factors, echoes.targets, echoes.sources, (len(tracked),) * 2)
    # How many rounds old an estimate is, give or take.
    ages = np.where(tracked.kinds == Kind.VARIABLE, scopes.depths[scopes.of_number], 1 / np.sqrt(gaps))
    to_mates = pushes.T @ only(Kind.SLOPE)
    from_mates = to_mates @ (shares + echo @ only(Kind.VARIABLE) @ shares)
    mates = _within(from_mates, game.operator)
    convex = _convex(_symmetric(tracked.private))
    mates_convex = _convex(_symmetric(mates))

    through_sums = abs(only(Kind.SUM) @ pushes).multiply(abs(shares)).sum(axis=0)
    typical, money = _typical(game, start, convex.diagonal() + mates_convex.diagonal() + through_sums)
    give = 1 / typical
    compliance, pushed = shares.power(2) @ give, pushes.power(2) @ give
    ratios = np.sqrt(np.where((compliance > 0) & (pushed > 0), pushed / compliance.clip(1e-300), 1.0))

    lag = 1 + 2 * (abs(pushes).T @ only(Kind.SLOPE) @ ages)
    unseen = abs(tracked.private - convex) + sp.diags_array(lag) @ abs(from_mates - mates_convex)
    unseen += abs(pushes).T @ only(Kind.VARIABLE, ages) @ abs(shares)
    first, second = sp.diags_array(lag) @ abs(to_mates @ echo), only(Kind.SUM) @ abs(shares)
    reach = np.sqrt(give)
    sums = unseen @ reach + unseen.T @ reach + first @ (second @ reach) + second.T @ (first.T @ reach)
    root = sp.diags_array(np.sqrt(lag))
    proximal = sp.csr_array(sp.diags_array(sums / reach / 2) + root @ mates_convex @ root)

    # The best gain for a constraint is about 2 sqrt(gap) times the agents' mean curvature along it.
    stiff = sizes / (ratios * compliance).clip(1e-300)
    limit = sizes / np.where(tracked.elasticity > 0, tracked.elasticity, 1e-200)
    stiff = np.where(compliance > 0, stiff, np.where(tracked.elasticity > 0, limit, np.median(typical)))
    gains = np.where(tracked.elasticity > 0, np.sqrt(np.minimum(stiff, limit) * limit), stiff)
    gains = np.minimum(2 * np.sqrt(gaps) * np.where(tracked.kinds == Kind.SLOPE, limit, gains), limit)
    gains = np.where(tracked.kinds == Kind.VARIABLE, 1.0, gains)
    return Curvatures(convex, proximal, typical, money, gains, ratios)


def _typical(game: CompiledGame, start: Floats, curvatures: Floats) -> tuple[Floats, float]:
    point = game.complete(np.r_[start, np.zeros(game.width - len(start))])
    slopes = np.abs(game.pseudo_gradient.value(point))
    spans = (game.upper - game.lower)[game.decisions]
    size, is_curved = game.typical_size, (curvatures > 0) & (slopes > 0)
    if size == 1 and is_curved.any():
        # No bound tells the scale, so the distance to where the slopes vanish must.
        size = float(np.median(slopes[is_curved] / curvatures[is_curved]))
    spans = np.where((spans > 0) & (spans < 1e4 * size), spans, size)
    typical = np.where(curvatures > 0, np.maximum(curvatures, 1e-2 * slopes / spans), slopes / spans)
    is_known = typical > 0
    money = float(np.median((typical * spans**2)[is_known])) if is_known.any() else 1.0
    return np.where(is_known, typical, money / spans**2), money


def _within(matrix: Sparse, operator: np.ndarray) -> Sparse:
    matrix = sp.csr_array(matrix)
    rows = row_of_entries(matrix)
    kept = operator[rows] == operator[matrix.indices]
    return sparse(matrix.data[kept], rows[kept], matrix.indices[kept], matrix.shape)


def _symmetric(matrix: Sparse) -> Sparse:
    return sp.csr_array((matrix + matrix.T) / 2)


def _convex(matrix: Sparse) -> Sparse:
    """A symmetric matrix with its negative eigenvalues turned positive."""
    _, labels = connected_components(matrix, directed=False)
    shortfall = (abs(matrix).sum(axis=1) - 2 * matrix.diagonal()).clip(0)
    is_large = np.bincount(labels)[labels] > DENSE_COLUMNS
    in_doubt = np.bincount(labels, shortfall)[labels] > 0
    convex = matrix + sp.diags_array(shortfall * is_large)
    for indices, blocks in dense_blocks(matrix, ints(np.where(in_doubt & ~is_large, labels, -1))):
        # In units that make the entries alike, or rounding in large ones would swamp the small.
        scale = np.sqrt(np.abs(blocks).max(axis=2))
        scale = scale[:, :, None] * scale[:, None, :]
        values, axes = np.linalg.eigh(blocks / scale)
        lift = -2 * scale * ((axes * (values * (values < -1e-10))[:, None, :]) @ axes.transpose(0, 2, 1))
        rows, columns = np.broadcast_arrays(indices[:, :, None], indices[:, None, :])
        convex = convex + sparse(lift.ravel(), rows.ravel(), columns.ravel(), matrix.shape)
    return sp.csr_array(convex)
