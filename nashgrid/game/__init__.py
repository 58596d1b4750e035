"""The declaration of a game, and its compilation into numbers."""

from nashgrid.game.declaration import Game, Player, positive_part

__all__ = ["Game", "Player", "positive_part"]
