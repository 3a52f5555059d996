"""Truths for directions, custom densities, changes of variable, copulas and ways to save work."""

import numpy as np
from common import HALF, POSITIVE, REAL, Case, main, normal, total
from scipy import special, stats


def directions_on_a_sphere(d):
    """The sphere's measure is area, which is uniform in the height and the longitude."""
    points = np.column_stack([np.cos(d.lat) * np.cos(d.lon), np.cos(d.lat) * np.sin(d.lon), np.sin(d.lat)])

    def likelihood(height, angle, kappa):
        radius = np.sqrt(1 - height**2)
        pole = np.hstack([radius * np.cos(angle), radius * np.sin(angle), height])
        return total(kappa * (pole @ points.T - 1) + np.log(kappa / (-2 * np.pi * np.expm1(-2 * kappa))))

    def prior(height, angle, kappa):
        return stats.gamma.logpdf(kappa, 2, scale=4)

    return Case([(-1, 1), (-np.pi, np.pi), POSITIVE], prior, likelihood, np.log(4 * np.pi))


def custom_density_truncated(d):
    def likelihood(scale, shape):
        law = stats.fisk(shape, scale=scale)
        return total(law.logpdf(d.claim) - np.log(law.sf(d.deductible) - law.sf(d.cap)))

    def prior(scale, shape):
        return stats.lognorm.logpdf(scale, 0.5, scale=np.e) + stats.gamma.logpdf(shape, 4, scale=1 / 1.5)

    return Case([POSITIVE, (1, None)], prior, likelihood, stats.gamma.logsf(1, 4, scale=1 / 1.5))


def beta_mean_and_count(d):
    """The prior is on the mean and the count, but the coordinates are the two shapes."""

    def prior(a, b):
        return stats.beta.logpdf(a / (a + b), 2, 3) + normal(a + b, 0, 15) - np.log(a + b)

    return Case([POSITIVE] * 2, prior, lambda a, b: total(stats.beta.logpdf(d.share, a, b)), HALF)


def gaussian_copula(d):
    def prior(rate, mu, s, rho):
        margins = stats.gamma.logpdf(rate, 2, scale=0.5) + normal(mu, 0, 2) + normal(s)
        return margins + normal(rho, 0, 0.7)

    def likelihood(rate, mu, s, rho):
        score = -special.ndtri_exp(-rate * d.wait)
        given = normal(np.log(d.cost), mu + s * rho * score, s * np.sqrt(1 - rho**2)) - np.log(d.cost)
        return total(np.log(rate) - rate * d.wait + given)

    return Case(
        [POSITIVE, REAL, POSITIVE, (-1, 1)], prior, likelihood, HALF + np.log(special.erf(1 / 0.7 / 2**0.5))
    )


def reduce_sum_counts(d):
    def prior(a, b, spread):
        return normal(a, 0, 2) + normal(b) + normal(spread)

    def likelihood(a, b, spread):
        size, mean = spread**-2, np.exp(a + b * d.x)
        ways = -special.betaln(size, d.y + 1) - np.log(size + d.y)
        return total(ways - size * np.log1p(mean / size) - d.y * np.log1p(size / mean))

    return Case([REAL, REAL, POSITIVE], prior, likelihood, HALF)


def frequency_weights(d):
    x, y = np.repeat(d.age, d.freq), np.repeat(d.voted, d.freq)

    def likelihood(a, b):
        return total(special.log_expit((2 * y - 1) * (a + b * x)))

    def prior(a, b):
        return stats.logistic.logpdf(a) - 0.5 * (b / 2) ** 2

    return Case([REAL, REAL], prior, likelihood, np.log(2 * np.sqrt(2 * np.pi)))


CASES = [
    directions_on_a_sphere,
    custom_density_truncated,
    beta_mean_and_count,
    gaussian_copula,
    reduce_sum_counts,
    frequency_weights,
]

if __name__ == "__main__":
    main(CASES)
