"""Monotonicity of the pseudo-gradient, and uniqueness of the equilibrium."""

from nashgrid.game.compiled import CompiledGame


def is_proved_unique(game: CompiledGame) -> bool:
    return False
