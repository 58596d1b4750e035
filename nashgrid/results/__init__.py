"""Labelled results, the certificate, the comparison and the diagnosis."""

from nashgrid.results.certificate import Certificate
from nashgrid.results.comparison import Comparison, compare
from nashgrid.results.diagnosis import Diagnosis, diagnose
from nashgrid.results.outcomes import Equilibrium, Run
from nashgrid.results.points import certify
from nashgrid.results.result import Result, read_result

__all__ = [
    "Certificate",
    "Comparison",
    "Diagnosis",
    "Equilibrium",
    "Result",
    "Run",
    "certify",
    "compare",
    "diagnose",
    "read_result",
]
