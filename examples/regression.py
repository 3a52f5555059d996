"""regression.stan in SciPy, for `stanlite validate --translation`."""

import numpy as np
from scipy import stats


def log_density(beta, sigma_sq, X, y):
    prior = stats.norm.logpdf(beta, 0, 10).sum() + stats.invgamma.logpdf(sigma_sq, 1)
    return prior + stats.norm.logpdf(y, X @ beta, np.sqrt(sigma_sq)).sum()
