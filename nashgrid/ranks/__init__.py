"""The processes that `mpiexec` started. Without a launcher there is one, and mpi4py is never imported."""

from nashgrid.ranks.launch import alone, on_first, rank, size

__all__ = ["alone", "on_first", "rank", "size"]
