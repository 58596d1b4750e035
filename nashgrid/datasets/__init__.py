"""Studies: games described by a TOML file and tables, and the built-in cases."""

from nashgrid.datasets.cases import builtin_cases
from nashgrid.datasets.formats import FeederTables, read_feeder, read_generators
from nashgrid.datasets.study import Study, load_study
from nashgrid.datasets.writing import write_study

__all__ = ["FeederTables", "Study", "builtin_cases", "load_study", "read_feeder", "read_generators", "write_study"]
