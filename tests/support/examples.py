"""The examples, and what mathematics says of them."""

import json

import numpy as np
from scipy import special, stats

from tests.support.shared import ROOT

EXAMPLES = ROOT / "examples"


def regression_log_evidence():
    """The coefficients are integrated out in closed form, and the log variance by the trapezoid rule."""
    data = json.loads((EXAMPLES / "regression.json").read_text())
    X, y = np.array(data["X"]), np.array(data["y"])
    spread, axes = np.linalg.eigh(100 * X @ X.T)
    logs, step = np.linspace(2, 8, 601, retstep=True)
    likelihood = stats.norm(0, np.sqrt(spread + np.exp(logs)[:, None])).logpdf(axes.T @ y).sum(axis=1)
    return special.logsumexp(likelihood + stats.invgamma(1).logpdf(np.exp(logs)) + logs) + np.log(step)
