"""Truths for finite mixtures and latent discrete parameters."""

import numpy as np
from common import HALF, POSITIVE, REAL, UNIT, Case, flat, main, normal, total
from scipy import special, stats


def mixture_ordered_rates(d):
    def prior(w, low, high):
        return stats.beta.logpdf(w, 3, 3) + total(stats.gamma.logpdf(np.hstack([low, high]), 2, scale=4))

    def likelihood(w, low, high):
        return total(np.log(w * stats.poisson.pmf(d.y, low) + (1 - w) * stats.poisson.pmf(d.y, high)))

    return Case([UNIT, POSITIVE, (lambda x: x[1], None)], prior, likelihood, HALF)


def zero_inflated_counts(d):
    def likelihood(zero, rate):
        return total(np.log(zero * (d.fish == 0) + (1 - zero) * stats.poisson.pmf(d.fish, rate)))

    return Case([UNIT, (0, 20)], flat, likelihood, np.log(20))


def hurdle_truncated(d):
    def likelihood(none, rate):
        positive = np.log1p(-none) + stats.poisson.logpmf(d.visits, rate) - np.log(-np.expm1(-rate))
        return total(np.where(d.visits == 0, np.log(none), positive))

    def prior(none, rate):
        return stats.beta.logpdf(none, 2, 2) + normal(rate, 2, 4)

    return Case([UNIT, POSITIVE], prior, likelihood, stats.norm.logcdf(0.5))


def change_point_summed(d):
    def likelihood(before, after, s):
        early, late = normal(d.flow, before, s), normal(d.flow, after, s)
        splits = total(late) + np.cumsum(early - late, axis=1)[:, :-1]
        return special.logsumexp(splits, axis=1, keepdims=True) - np.log(d.T - 1)

    def prior(before, after, s):
        return normal(before, 0, 3) + normal(after, 0, 3) + normal(s, 0, 2)

    return Case([REAL, REAL, POSITIVE], prior, likelihood, HALF)


def recapture_population(d):
    size = stats.lognorm(0.8, scale=100)

    def likelihood(n):
        return total(stats.binom.logpmf(d.recaught, d.caught, d.marked / n))

    return Case([(d.marked, None)], size.logpdf, likelihood, size.logsf(d.marked))


def raters_latent_class(d):
    skill = stats.beta(4, 2)

    def likelihood(prevalence, *accuracy):
        right = np.hstack(accuracy)[:, None]
        ill = np.where(d.rating == 2, right, 1 - right).prod(-1)
        well = np.where(d.rating == 1, right, 1 - right).prod(-1)
        return total(np.log(prevalence * ill + (1 - prevalence) * well))

    def prior(prevalence, *accuracy):
        return stats.beta.logpdf(prevalence, 2, 2) + total(skill.logpdf(np.hstack(accuracy)))

    return Case([UNIT] + [(0.5, 1)] * 3, prior, likelihood, 3 * skill.logsf(0.5))


CASES = [
    mixture_ordered_rates,
    zero_inflated_counts,
    hurdle_truncated,
    change_point_summed,
    recapture_population,
    raters_latent_class,
]

if __name__ == "__main__":
    main(CASES)
