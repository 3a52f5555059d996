"""Truths for missing, truncated, censored and rounded data, and for survival."""

import numpy as np
from common import HALF, POSITIVE, REAL, Case, binormal, main, normal, total
from scipy import special, stats


def pairs_partly_missing(d):
    def prior(m1, m2, s1, s2, rho):
        return normal(m1, 0, 3) + normal(m2, 0, 3) + normal(s1, 0, 2) + normal(s2, 0, 2)

    def likelihood(m1, m2, s1, s2, rho):
        pairs = binormal(d.both[:, 0] - m1, d.both[:, 1] - m2, s1**2, s2**2, rho * s1 * s2)
        return total(pairs) + total(normal(d.first_only, m1, s1))

    return Case([REAL, REAL, POSITIVE, POSITIVE, (-1, 1)], prior, likelihood, 2 * HALF + np.log(2))


def unknown_truncation_point(d):
    """A floor above the least outcome has zero likelihood, so its prior is the whole normal."""

    def prior(floor, mu, s):
        return normal(floor, 1, 1) + normal(mu, 2, 1) + normal(s, 0, 1.5)

    def likelihood(floor, mu, s):
        return total(normal(d.size, mu, s) - stats.norm.logsf(floor, mu, s))

    return Case([(None, d.size.min()), REAL, POSITIVE], prior, likelihood, HALF)


def assay_limits_imputed(d):
    def likelihood(mu, s):
        seen = total(normal(np.log(d.conc), mu, s) - np.log(d.conc))
        low, high = stats.norm.logcdf(np.log(d.lod), mu, s), stats.norm.logsf(np.log(d.top), mu, s)
        return seen + d.N_low * low + d.N_high * high

    return Case([REAL, (0, 5)], lambda mu, s: normal(mu, 0, 2), likelihood, np.log(5))


def tobit_integrated(d):
    def prior(a, b, s):
        return normal(a, 0, 3) + normal(b, 0, 2) + stats.cauchy.logpdf(s, 0, 2)

    def likelihood(a, b, s):
        mean = a + b * d.income
        return total(np.where(d.spend > 0, normal(d.spend, mean, s), special.log_ndtr(-mean / s)))

    return Case([REAL, POSITIVE, POSITIVE], prior, likelihood, 2 * HALF)


def rounded_to_a_step(d):
    def likelihood(mu, var):
        gap, s = np.abs(d.reading - mu), np.sqrt(var)
        return total(np.log(special.ndtr((d.width / 2 - gap) / s) - special.ndtr((-d.width / 2 - gap) / s)))

    def prior(mu, var):
        return normal(mu, 0, 3) - np.log(var)

    return Case([REAL, (0.01, 25)], prior, likelihood, np.log(np.log(2500)))


def survival_by_hazard(d):
    def prior(shape, a, b):
        return normal(shape, 1, 1) + normal(a, 0, 2) + normal(b)

    def likelihood(shape, a, b):
        life = stats.weibull_min(shape, scale=np.exp(-(a + b * d.treated) / shape))
        return total(np.where(d.died, life.logpdf(d.time), life.logsf(d.time)))

    return Case([POSITIVE, REAL, REAL], prior, likelihood, stats.norm.logcdf(1))


CASES = [
    pairs_partly_missing,
    unknown_truncation_point,
    assay_limits_imputed,
    tobit_integrated,
    rounded_to_a_step,
    survival_by_hazard,
]

if __name__ == "__main__":
    main(CASES)
