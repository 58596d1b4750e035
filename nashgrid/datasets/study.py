"""Loads a study: a TOML file and its tables, read into a game."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from nashgrid.datasets.cases import find_settings_file
from nashgrid.datasets.faults import Faults
from nashgrid.datasets.folder import read_tables
from nashgrid.datasets.kinds import find_kind
from nashgrid.datasets.network import NETWORK_TABLES, build_network, check_network
from nashgrid.datasets.schema import RunSettings, Settings, Tables
from nashgrid.datasets.settings import read_settings

if TYPE_CHECKING:
    from nashgrid.distributed import Network
    from nashgrid.game import Game


@dataclass(frozen=True, eq=False)
class Study:
    """A case, ready to solve. `network` is None where the study leaves it to the method."""

    name: str
    game: "Game" = field(repr=False)
    settings: Settings = field(repr=False)
    tables: Tables = field(repr=False)
    network: "Network | None" = field(repr=False)

    @property
    def kind(self) -> str:
        return self.settings.kind

    @property
    def description(self) -> str:
        return self.settings.description

    @property
    def run(self) -> RunSettings:
        """The study's `method`, `tol`, `max_rounds` and `seed`."""
        return self.settings.run


def load_study(case: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Study:
    """Read a built-in case by its name, a study folder, or a study's TOML file.

    `overrides` maps dotted keys, such as "market.price_slope", to values that replace the file's.
    A `DataError` lists every fault found, each with its file, row and column.
    """
    path = find_settings_file(case)
    faults = Faults(path.name)
    settings = read_settings(path, overrides or {}, faults)
    kind, valid = find_kind(settings.kind), not faults
    tables = read_tables(path.parent, kind, settings, faults)
    if valid and kind.check is not None and all(table.name in tables for table in kind.tables):
        kind.check(settings, tables, faults)
    if kind.agents is not None and all(table.name in tables for table in (*kind.tables, *NETWORK_TABLES)):
        check_network(settings.network, tables, kind.agents(tables), faults)
    faults.raise_any()

    game = kind.build(settings, tables)
    if kind.agents is None:
        check_network(settings.network, tables, list(map(str, game.agents)), faults)
        faults.raise_any()
    network = build_network(settings.network, tables, game)
    return Study(settings.name or path.resolve().parent.name, game, settings, tables, network)
