"""Truths for measurement error, meta-analysis and Gaussian processes."""

import numpy as np
from common import HALF, POSITIVE, REAL, Case, binormal, main, normal, total
from scipy import stats


def noisy_predictor(d):
    def prior(a, b, spread, s):
        return (
            normal(a, 0, 2) + normal(b, 0, 2) + normal(spread, 0, 2) + stats.gamma.logpdf(s, 4, scale=1 / 5)
        )

    def likelihood(a, b, spread, s):
        v = spread**2
        return total(binormal(d.x_meas, d.y - a, v + d.tau**2, b**2 * v + s**2, b * v))

    return Case([REAL, REAL, POSITIVE, POSITIVE], prior, likelihood, HALF)


def meta_analysis_helper(d):
    cells = np.array([d.r_t, d.n_t - d.r_t, d.r_c, d.n_c - d.r_c])
    effect, variance = np.array([1, -1, -1, 1]) @ np.log(cells), (1 / cells).sum(0)

    def likelihood(mu, tau):
        return total(normal(effect, mu, np.sqrt(variance + tau**2)))

    return Case([REAL, POSITIVE], lambda mu, tau: normal(mu, 0, 1.5) + normal(tau, 0, 0.5), likelihood, HALF)


def gp_bounded_length(d):
    length = stats.invgamma(3, scale=3)
    squares = np.subtract.outer(d.x, d.x) ** 2

    def likelihood(rho, alpha, s):
        # One step of elimination for each point; a pivot lost to rounding gives NaN for that row alone.
        cov = alpha[:, None] ** 2 * np.exp(-squares / (2 * rho[:, None] ** 2)) + s[:, None] ** 2 * np.eye(d.N)
        rest, result = np.tile(d.y, (len(s), 1)), 0
        for _ in range(d.N):
            pivot, column = cov[:, 0, :1], cov[:, 1:, 0]
            result = result + normal(rest[:, :1], 0, np.sqrt(pivot))
            rest = rest[:, 1:] - column / pivot * rest[:, :1]
            cov = cov[:, 1:, 1:] - (column / pivot)[:, :, None] * column[:, None]
        return result

    def prior(rho, alpha, s):
        return length.logpdf(rho) + normal(alpha) + stats.lognorm.logpdf(s, 0.6, scale=np.exp(-1))

    mass = HALF + np.log(length.cdf(5) - length.cdf(0.7))
    return Case([(0.7, 5), POSITIVE, POSITIVE], prior, likelihood, mass)


CASES = [noisy_predictor, meta_analysis_helper, gp_bounded_length]

if __name__ == "__main__":
    main(CASES)
