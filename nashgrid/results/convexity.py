"""Which players' problems are known to be convex."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from nashgrid.game.arrays import Flags, Floats, Sparse, groups
from nashgrid.game.functions import Functions
from nashgrid.results.curvature import FLAT, MOST_DENSE, balancing, lowest_curvature, prove_semidefinite
from nashgrid.results.moves import Moves
from nashgrid.results.shapes import is_convex_rest


@dataclass(frozen=True, eq=False)
class Convexity:
    """Flags for each mover. A problem that is neither known to be convex nor known not to be has no flag."""

    is_convex: Flags
    is_not_convex: Flags
    # Convex, with linear rows and `hessian` semidefinite everywhere.
    is_quadratic_program: Flags
    # Of the quadratic parts of the costs, with squares of equalities added where they are needed.
    hessian: Sparse


def convexity_of(moves: Moves) -> Convexity:
    is_linear = moves.rows.degrees == 1
    equalities = moves.rows.linear[moves.is_equality & is_linear]
    is_free = moves.lower < moves.upper
    free = sp.diags_array(is_free * 1.0)
    hessian = sp.csr_array(free @ _polynomial_hessian(moves.costs, np.ones(len(moves))) @ free)
    is_proved, convexified = prove_semidefinite(hessian, equalities @ free, moves.column_mover, len(moves))

    is_polynomial, has_linear_rows = moves.costs.degrees <= 2, moves.row_total(~is_linear) == 0
    bends_up, bends_down = is_proved.copy(), np.zeros(len(moves), dtype=bool)
    columns_of = groups(np.where(is_free, moves.column_mover, -1), len(moves))
    rows_of = groups(moves.row_mover[moves.is_equality & is_linear], len(moves))
    for mover in np.flatnonzero(~is_proved):
        if len(columns := columns_of[mover]) <= MOST_DENSE:
            block = hessian[columns][:, columns]
            units = balancing(block)
            rows = equalities[rows_of[mover]][:, columns].toarray() * units
            bends_up[mover] = lowest_curvature(block.toarray() * np.outer(units, units), rows)[0] >= -FLAT
            bends_down[mover] = not bends_up[mover]

    has_convex_rest = is_convex_rest(moves.costs, np.ones(len(moves)), moves.lower, moves.upper)
    is_convex = bends_up & has_convex_rest & (moves.row_total(~_convex_rows(moves)) == 0)
    is_plain = is_polynomial & has_linear_rows
    return Convexity(is_convex, bends_down & is_plain, is_proved & is_plain, convexified)


def _convex_rows(moves: Moves) -> Flags:
    is_convex = moves.rows.degrees == 1
    signs = np.isfinite(moves.row_upper) * 1.0 - np.isfinite(moves.row_lower)
    if len(curved := np.flatnonzero(~is_convex & (signs != 0))):
        is_convex[curved] = are_convex(moves.rows.take(curved), signs[curved], moves.lower, moves.upper)
    return is_convex


def are_convex(functions: Functions, signs: Floats, lower: Floats, upper: Floats) -> Flags:
    """Whether each function, times its sign, is known to be convex within the bounds."""
    row, _, apart = replace(functions, nonlinear=None).per_copy(np.arange(len(functions)))
    no_rows = sp.csr_array((0, len(row)))
    is_proved, _ = prove_semidefinite(_polynomial_hessian(apart, signs), no_rows, row, len(functions))
    return is_proved & is_convex_rest(functions, signs, lower, upper)


def _polynomial_hessian(functions: Functions, weights: Floats) -> Sparse:
    return replace(functions, nonlinear=None).hessian(np.zeros(functions.width), weights)
