"""Plots of results. They need the extra `plot`. Each gives a matplotlib figure, and draws on `ax` if given."""

from stanlite.plots.bayes_factors import hypotheses, inclusion, power_scaling, sensitivity
from stanlite.plots.checks import calibration, predictive
from stanlite.plots.estimates import comparison, convergence
from stanlite.plots.methods import ordinates, quadrature, tempering
from stanlite.plots.mixed import variational_marginals
from stanlite.plots.pages import report
from stanlite.plots.posteriors import intervals, marginals, traces

__all__ = [
    "calibration",
    "comparison",
    "convergence",
    "hypotheses",
    "inclusion",
    "intervals",
    "marginals",
    "ordinates",
    "power_scaling",
    "predictive",
    "quadrature",
    "report",
    "sensitivity",
    "tempering",
    "traces",
    "variational_marginals",
]
