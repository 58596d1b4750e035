"""The errors that nashgrid raises. A message names the user's own component, or file, row and column."""

from collections.abc import Iterable
from typing import Any


class NashgridError(Exception):
    """Base of every error that nashgrid raises on purpose."""


class ModelError(NashgridError):
    """The model, the game declared on it, or the method and network asked for cannot be used."""


class DataError(NashgridError):
    """A file or table cannot be used."""


class SolveError(NashgridError):
    """No certified equilibrium was found. `best` is the closest result, where there is one."""

    def __init__(self, message: str, best: Any = None) -> None:
        super().__init__(message)
        self.best = best


class NashgridWarning(UserWarning):
    """The work goes on, but its result may not mean what the user expects."""


def listing(names: Iterable[object], most: int = 8) -> str:
    """Quote the first few names for a message, and count the rest."""
    quoted = [f"'{name}'" for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest
