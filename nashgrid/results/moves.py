"""What each player can do alone from a point, as one problem whose blocks are independent."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from nashgrid.game.arrays import Flags, Floats, Ints, row_of_entries, selection, sparse
from nashgrid.game.compiled import SHARED, CompiledGame
from nashgrid.game.functions import Functions
from nashgrid.game.slopes import own_slopes
from nashgrid.results.scales import total_by


@dataclass(frozen=True, eq=False)
class Moves:
    """Functions of the movers' steps, which are zero at the point. A mover is a player, or all who cooperate.

    The columns are the decisions, then each mover's own copy of the outputs. Costs have a row for each mover.
    """

    costs: Functions
    rows: Functions
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats
    column_mover: Ints
    row_mover: Ints

    def __len__(self) -> int:
        return len(self.costs)

    def part(self, movers: Ints) -> "tuple[Ints, Moves]":
        """The columns of some movers, and their problem."""
        if len(movers) == len(self):
            return np.arange(len(self.lower)), self
        number = np.full(len(self), -1)
        number[movers] = np.arange(len(movers))
        columns, rows = (
            np.flatnonzero(number[self.column_mover] >= 0),
            np.flatnonzero(number[self.row_mover] >= 0),
        )
        return columns, Moves(
            self.costs.take(movers).restrict(columns),
            self.rows.take(rows).restrict(columns),
            self.row_lower[rows],
            self.row_upper[rows],
            self.lower[columns],
            self.upper[columns],
            number[self.column_mover[columns]],
            number[self.row_mover[rows]],
        )

    def total(self, by_column: Floats | Flags) -> Floats:
        return total_by(self.column_mover, by_column, len(self))

    def row_total(self, by_row: Floats | Flags) -> Floats:
        return total_by(self.row_mover, by_row, len(self))

    @property
    def is_equality(self) -> Flags:
        return self.row_lower == self.row_upper


def movers_of(game: CompiledGame) -> Ints:
    """The mover of each player."""
    return np.zeros(len(game.players), dtype=np.intp) if game.cooperative else np.arange(len(game.players))


def moves_from(game: CompiledGame, point: Floats, sizes: Floats, row_sizes: Floats) -> Moves:
    """Steps count in `sizes`. A limit that the point exceeds is widened to it, so that staying put is allowed."""
    mover_of_player, outputs = movers_of(game), len(game.output_equations)
    count, mover = int(mover_of_player[-1]) + 1, mover_of_player[game.owner]
    holder = np.where(game.holder == SHARED, SHARED, mover_of_player[game.holder])
    columns = np.r_[: len(mover), np.tile(np.arange(game.outputs.start, game.outputs.stop), count)]

    def as_moved(functions: Functions, movers: Ints) -> Functions:
        if len(functions) == 0:
            return Functions.affine(sp.csr_array((0, len(columns))))
        copies, read, copied = functions.per_copy(movers)
        links = own_slopes(
            Functions.affine(selection(read, game.width)), copies, mover, game.outputs, game.sums
        )
        own_copy = len(mover) + copies[links.rows] * outputs + links.columns - game.outputs.start
        targets = np.where(links.columns < len(mover), links.columns, own_copy)
        steps = sparse(
            links.values.constant * sizes[links.columns], links.rows, targets, (len(read), len(columns))
        )
        moved = copied.substitute(steps, point[read])
        polynomial = replace(moved, constant=np.zeros(len(moved)))
        return replace(polynomial, constant=-polynomial.value(np.zeros(len(columns))))

    # A linear row is cut into its movers' pieces; a copy for each would be quadratic in the players.
    is_plain = (game.constraints.degrees == 1) & ~game.constraints.uses(game.outputs)
    entries = sp.csr_array(game.constraints.pattern[:, game.decisions])
    row, column = row_of_entries(entries), entries.indices
    is_movable = (holder[row] == SHARED) | (holder[row] == mover[column])
    pairs = row * count + mover[column]
    plain = is_movable & is_plain[row]
    plain_pairs, piece = np.unique(pairs[plain], return_inverse=True)
    factors = game.constraints.linear[row[plain], column[plain]] if plain.any() else np.zeros(0)
    pieces = sparse(factors * sizes[column[plain]], piece, column[plain], (len(plain_pairs), len(columns)))

    through = np.flatnonzero(game.constraints.uses(game.outputs))[:, None]
    is_bound = (holder[through] == SHARED) | (holder[through] == np.arange(count))
    other_pairs = np.union1d(
        pairs[is_movable & ~is_plain[row]], (through * count + np.arange(count))[is_bound]
    )
    sources, row_mover = np.divmod(np.r_[plain_pairs, other_pairs], count)
    others = as_moved(game.constraints.take(other_pairs // count), other_pairs % count)
    everyone = np.repeat(np.arange(count), outputs)
    equations = game.output_equations.take(np.tile(np.arange(outputs), count))
    steepness = abs(equations.jacobian(point)) @ sizes
    rows = Functions.stack([Functions.affine(pieces), others, as_moved(equations, everyone)])

    values, is_equality = game.constraints.value(point), game.row_lower == game.row_upper
    below = np.where(is_equality, 0.0, np.minimum(game.row_lower - values, 0.0)) / row_sizes
    above = np.where(is_equality, 0.0, np.maximum(game.row_upper - values, 0.0)) / row_sizes
    agents = [game.player_agents[0]] if game.cooperative else game.player_agents
    members = np.concatenate(agents)
    totals = sparse(1.0, game.player_of_agent[members], members, (count, len(game.agents)))
    return Moves(
        as_moved(game.costs.combine(totals), np.arange(count)),
        rows.combine(sp.diags_array(1 / np.r_[row_sizes[sources], steepness])),
        np.r_[below[sources], np.zeros(len(equations))],
        np.r_[above[sources], np.zeros(len(equations))],
        np.minimum(game.lower - point, 0.0)[columns] / sizes[columns],
        np.maximum(game.upper - point, 0.0)[columns] / sizes[columns],
        np.r_[mover, everyone],
        np.r_[row_mover, everyone],
    )
