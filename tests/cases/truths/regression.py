"""Truths for regression models."""

import numpy as np
from common import HALF, POSITIVE, REAL, Case, main, normal, total
from scipy import special, stats


def qr_prior_on_slopes(d):
    r = np.linalg.qr(d.x, mode="r")
    r = np.sign(np.diag(r))[:, None] * r / np.sqrt(d.N - 1)

    def slopes(t1, t2):
        return np.linalg.solve(r, np.hstack([t1, t2]).T).T

    def prior(a, t1, t2, s):
        return normal(a, 0, 5) + total(normal(slopes(t1, t2), 0, 2)) + stats.cauchy.logpdf(s, 0, 2.5)

    def likelihood(a, t1, t2, s):
        return total(normal(d.y, a + slopes(t1, t2) @ d.x.T, s))

    return Case([REAL, REAL, REAL, POSITIVE], prior, likelihood, HALF + np.log(np.linalg.det(r)))


def ordinal_cutpoints(d):
    def prior(b, *cuts):
        return normal(b, 0, 1.5) + total(stats.t.logpdf(np.hstack(cuts), 5, 0, 2.5))

    def likelihood(b, *cuts):
        edges = np.hstack([np.full_like(b, -np.inf), *cuts, np.full_like(b, np.inf)])
        eta = b * d.dose
        return total(
            np.log(special.expit(edges[:, d.grade] - eta) - special.expit(edges[:, d.grade - 1] - eta))
        )

    above = (lambda x: x[-1], None)
    return Case([REAL, REAL, above, above], prior, likelihood, -np.log(6))


def multi_logit_reference(d):
    def likelihood(a2, b2, a3, b3):
        second, third = a2 + b2 * d.x[:, 1], a3 + b3 * d.x[:, 1]
        chosen = (d.choice == 2) * second + (d.choice == 3) * third
        return total(chosen - np.logaddexp(0, np.logaddexp(second, third)))

    return Case([REAL] * 4, lambda *b: total(normal(np.hstack(b), 0, 2)), likelihood, 0)


def irt_common_slope(d):
    nodes, weights = special.roots_hermitenorm(48)
    answers = np.zeros((d.J, d.K))
    answers[d.jj - 1, d.kk - 1] = d.correct

    def prior(b1, b2, b3, slope):
        return total(normal(np.hstack([b1, b2, b3]), 0, 1.5)) + normal(slope, 1, 0.6)

    def likelihood(b1, b2, b3, slope):
        p = special.expit(slope[:, :, None] * (nodes[:, None] - np.hstack([b1, b2, b3])[:, None]))
        patterns, counts = np.unique(answers, axis=0, return_counts=True)
        chances = [np.where(row, p, 1 - p).prod(-1) @ weights / weights.sum() for row in patterns]
        return total(counts * np.log(np.column_stack(chances)))

    return Case([REAL, REAL, REAL, POSITIVE], prior, likelihood, stats.norm.logcdf(1 / 0.6))


def sum_to_zero_groups(d):
    """The effects' measure is length within their plane, so the coordinates are an orthonormal basis."""
    basis = np.array([[1, -1, 0] / np.sqrt(2), [1, 1, -2] / np.sqrt(6)])

    def prior(a, e1, e2):
        return normal(a, 1, 1) + total(normal(np.hstack([e1, e2]) @ basis, 0, 0.8))

    def likelihood(a, e1, e2):
        effects = np.hstack([e1, e2]) @ basis
        return total(stats.poisson.logpmf(d.count, d.exposure * np.exp(a + effects[:, d.site - 1])))

    return Case([REAL] * 3, prior, likelihood, -np.log(0.8 * np.sqrt(2 * np.pi)))


CASES = [qr_prior_on_slopes, ordinal_cutpoints, multi_logit_reference, irt_common_slope, sum_to_zero_groups]

if __name__ == "__main__":
    main(CASES)
