"""In mpmath, those of the other distributions that Stan computes with an approximation or a cut-off."""

import mpmath as mp
import numpy as np

from tests.sweeps.distributions import exact


def _glm(family, leading):
    """`leading` arguments come before the design matrix."""

    def log_density(_, *arrays):
        x, alpha, beta, *rest = arrays[leading:]
        eta = np.array(alpha + x @ beta, object)
        return mp.fsum(
            exact.LOG_DENSITY[family](*args) for args in np.broadcast(*arrays[:leading], eta, *rest)
        )

    return log_density


def _ordinal(cdf):
    def interval(grade, eta, cuts):
        low, high = (edge - eta for edge in (-mp.inf, *cuts, mp.inf)[grade - 1 : grade + 1])
        return mp.log(cdf(-low) - cdf(-high) if low > 0 else cdf(high) - cdf(low))

    def log_density(_, grades, eta, cuts):
        cases = list(np.broadcast(grades, np.array(eta, object)))
        rows = np.broadcast_to(cuts, (len(cases), cuts.shape[-1]))
        return mp.fsum(interval(*case, row) for case, row in zip(cases, rows, strict=True))

    return log_density


def _passage(time, alpha, beta, delta, spread):
    """By images for short times, and by waves for long ones; the drift is normal with deviation `spread`."""
    t, d = time / alpha**2, 1 - beta
    if t < 1:
        count = int(mp.sqrt(mp.mp.dps * t * 1.2)) + 2
        images = (d + 2 * k for k in range(-count, count + 1))
        plain = mp.fsum(x * mp.exp(-x * x / (2 * t)) for x in images) / mp.sqrt(2 * mp.pi * t**3)
    else:
        waves = (mp.pi * k for k in range(1, 13))
        plain = mp.fsum(w * mp.sin(w * d) * mp.exp(-w * w * t / 2) for w in waves)
    widening, distance = 1 + spread**2 * time, alpha * d
    tilt = (2 * delta * distance + (distance * spread) ** 2 - delta**2 * time) / (2 * widening)
    return plain * mp.exp(tilt) / mp.sqrt(widening) / alpha**2


def _passage_tails(t, d, u):
    """The same two series, integrated term by term, in units of the separation."""
    ever = mp.expm1(-2 * u * (1 - d)) / mp.expm1(-2 * u)
    if t < 1:

        def part(x):
            return sum(mp.exp(u * d - v * abs(x)) * mp.ncdf((v * t - abs(x)) / mp.sqrt(t)) for v in (u, -u))

        lower = mp.fsum(mp.sign(d + 2 * k) * part(d + 2 * k) for k in range(-12, 13))
        if lower < ever / 2 or t < 1e-3:
            return lower, ever - lower
    waves = [mp.pi * k for k in range(1, int(8 / mp.sqrt(t)) + 3)]
    upper = mp.fsum(
        w * mp.sin(w * d) * mp.exp(u * d - (u**2 + w**2) * t / 2) / (u**2 + w**2) * 2 for w in waves
    )
    return ever - upper, upper


def _wiener(suffix, *arrays):
    if len(arrays) > 7:
        raise KeyError("no formula with variation in the start or the non-decision time")
    if suffix != "lpdf":
        y, alpha, tau, beta, delta = (array[()] for array in arrays)
        return mp.log(_passage_tails((y - tau) / alpha**2, 1 - beta, delta * alpha)[suffix == "lccdf_unnorm"])
    return mp.fsum(
        mp.log(_passage(y - tau, alpha, beta, delta, rest[0]))
        for y, alpha, tau, beta, delta, *rest in np.broadcast(*arrays, 0)
    )


def _lkj(log_determinant, size, eta):
    """With the normaliser of Lewandowski, Kurowicka and Joe (2009), equation 16."""
    shapes = {size - k: eta + mp.mpf(size - k - 1) / 2 for k in range(1, size)}
    normaliser = mp.fsum(count * mp.log(2 ** (2 * b - 1) * mp.beta(b, b)) for count, b in shapes.items())
    return (eta - 1) * log_determinant - normaliser


def _lkj_matrix(_, omega, eta):
    return _lkj(mp.log(mp.det(mp.matrix(omega.tolist()))), len(omega), eta[()])


def _lkj_factor(_, factor, eta):
    logs = [mp.log(x) for x in factor.diagonal()[1:]]
    jacobian = mp.fsum(power * log for power, log in enumerate(reversed(logs)))
    return _lkj(2 * mp.fsum(logs), len(factor), eta[()]) + jacobian


def _lkj_covariance(_, sigma, mu, scale, eta):
    deviations = np.array([mp.sqrt(x) for x in sigma.diagonal()])
    spreads = mp.fsum(map(exact.LOG_DENSITY["lognormal"], deviations, mu, scale))
    return spreads + _lkj_matrix(_, sigma / np.outer(deviations, deviations), eta)


LOG_DENSITY = {
    "lkj_corr": _lkj_matrix,
    "lkj_corr_cholesky": _lkj_factor,
    "lkj_cov": _lkj_covariance,
    "bernoulli_logit_glm": _glm("bernoulli_logit", 1),
    "binomial_logit_glm": _glm("binomial_logit", 2),
    "neg_binomial_2_log_glm": _glm("neg_binomial_2_log", 1),
    "poisson_log_glm": _glm("poisson_log", 1),
    "ordered_logistic": _ordinal(mp.sigmoid),
    "ordered_logistic_glm": lambda _, y, x, beta, c: _ordinal(mp.sigmoid)(_, y, x @ beta, c),
    "ordered_probit": _ordinal(mp.ncdf),
    "wiener": _wiener,
}
