"""Centralized solvers, whose results are certified, and the tools of market design that build on them."""

from nashgrid.reference.kkt import kkt_model
from nashgrid.reference.solver import list_equilibria, solve
from nashgrid.reference.welfare import social_optimum

__all__ = ["kkt_model", "list_equilibria", "social_optimum", "solve"]
