"""Truths for time series."""

import numpy as np
from common import HALF, POSITIVE, REAL, UNIT, Case, main, normal, total
from scipy import stats


def ar1_stationary_start(d):
    def prior(level, rho, s):
        return normal(level, 0, 4) + stats.beta.logpdf((rho + 1) / 2, 3, 2) + stats.expon.logpdf(s)

    def likelihood(level, rho, s):
        z = d.y - level
        return normal(z[:, :1], 0, s / np.sqrt(1 - rho**2)) + total(normal(z[:, 1:], rho * z[:, :-1], s))

    return Case([REAL, (-1, 1), POSITIVE], prior, likelihood, np.log(2))


def ma2_innovations(d):
    def prior(mu, t1, t2, s):
        return normal(mu, 0, 3) + normal(t1, 0, 0.3) + normal(t2, 0, 0.3) + stats.t.logpdf(s, 4)

    def likelihood(mu, t1, t2, s):
        shocks = [0, 0]
        for value in d.y:
            shocks.append(value - mu - t1 * shocks[-1] - t2 * shocks[-2])
        return total(normal(np.hstack(shocks[2:]), 0, s))

    return Case([REAL, REAL, REAL, POSITIVE], prior, likelihood, HALF)


def garch_triangle(d):
    def likelihood(mu, omega, a, b):
        variances = [np.full_like(mu, d.vol1**2)]
        for value in d.ret[:-1]:
            variances.append(omega + a * (value - mu) ** 2 + b * variances[-1])
        return total(normal(d.ret, mu, np.sqrt(np.hstack(variances))))

    bounds = [REAL, POSITIVE, UNIT, (0, lambda x: 1 - x[2])]
    return Case(bounds, lambda mu, omega, a, b: normal(mu) + normal(omega), likelihood, 2 * HALF)


def hmm_forward(d):
    def prior(p11, p21, m1, m2):
        stay = stats.beta.logpdf(p11, 4, 2) + stats.beta.logpdf(p21, 2, 4)
        return stay + normal(m1, 0, 2) + normal(m2, 1, 2)

    def likelihood(p11, p21, m1, m2):
        first, result = 0.5, 0
        for value in d.y:
            one = first * np.exp(-0.5 * ((value - m1) / d.noise) ** 2)
            both = one + (1 - first) * np.exp(-0.5 * ((value - m2) / d.noise) ** 2)
            result = result + np.log(both / (d.noise * np.sqrt(2 * np.pi)))
            first = p21 + (p11 - p21) * one / both
        return result

    return Case([UNIT, UNIT, REAL, (lambda x: x[2], None)], prior, likelihood, stats.norm.logcdf(8**-0.5))


CASES = [ar1_stationary_start, ma2_innovations, garch_triangle, hmm_forward]

if __name__ == "__main__":
    main(CASES)
