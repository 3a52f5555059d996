"""Control variates and tempered evidence, on arrays from any sampler. See docs/tempering.md."""

from stanlite.evidence.methods.tempering.controls import Expectation, expectation
from stanlite.evidence.methods.tempering.identities import (
    SmcEvidence,
    ThermodynamicIntegral,
    smc_evidence,
    thermodynamic_integration,
)
from stanlite.evidence.methods.tempering.kernels import Kernel, median_heuristic, stein_gram
from stanlite.evidence.methods.tempering.ladders import Ladder, expand_temperatures
from stanlite.evidence.methods.tempering.polynomials import Polynomial, stein_polynomials

__all__ = [
    "Expectation",
    "Kernel",
    "Ladder",
    "Polynomial",
    "SmcEvidence",
    "ThermodynamicIntegral",
    "expand_temperatures",
    "expectation",
    "median_heuristic",
    "smc_evidence",
    "stein_gram",
    "stein_polynomials",
    "thermodynamic_integration",
]
