"""Tables from the field's formats: MATPOWER cases (.m) and pandapower networks (.json). Needs the extra `formats`."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from nashgrid.datasets.formats.case_tables import FeederTables, feeder_tables, generator_table
from nashgrid.datasets.formats.matpower_file import read_case
from nashgrid.datasets.formats.pandapower_net import network_tables, read_network
from nashgrid.errors import DataError

__all__ = ["FeederTables", "read_feeder", "read_generators"]

_MOST_BYTES = 200_000_000


def read_feeder(source: str | os.PathLike[str] | Any) -> FeederTables:
    """The radial feeder in a MATPOWER case file, a pandapower JSON file or a pandapower network."""
    if not isinstance(source, str | os.PathLike):
        if type(source).__name__ != "pandapowerNet":
            raise DataError(f"A feeder is read from a file or a pandapower network, not a {type(source).__name__}.")
        return network_tables(source, "The pandapower network")
    with _reading(source, (".m", ".json")) as path:
        if path.suffix.lower() == ".m":
            return feeder_tables(read_case(path), str(path))
        return network_tables(read_network(path), str(path))


def read_generators(source: str | os.PathLike[str]) -> pd.DataFrame:
    """The generators in service in a MATPOWER case file, with each area as a microgrid."""
    with _reading(source, (".m",)) as path:
        return generator_table(read_case(path), str(path))


@contextmanager
def _reading(source: str | os.PathLike[str], suffixes: tuple[str, ...]) -> Iterator[Path]:
    path = Path(source)
    if path.suffix.lower() not in suffixes:
        raise DataError(f"{path}: expected a file that ends in {' or '.join(suffixes)}.")
    try:
        if path.stat().st_size > _MOST_BYTES:
            raise DataError(f"{path} is larger than the limit of {_MOST_BYTES // 10**6} MB.")
        yield path
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror or error}.") from error
    except ImportError as error:
        raise DataError(f"Reading {path} needs {error.name}: install nashgrid with the extra `formats`.") from error
