"""Stan's univariate distributions in SciPy's terms, and their CDFs in mpmath's."""

import math

import mpmath as mp
from scipy import special, stats

SCIPY = {
    "bernoulli": stats.bernoulli,
    "bernoulli_logit": lambda alpha: stats.bernoulli(special.expit(alpha)),
    "beta": stats.beta,
    "beta_binomial": stats.betabinom,
    # SciPy's own takes only a whole number for r.
    "beta_neg_binomial": lambda r, alpha, beta: _Waring()(r, alpha, beta),
    "beta_proportion": lambda mu, kappa: stats.beta(mu * kappa, (1 - mu) * kappa),
    "binomial": stats.binom,
    "binomial_logit": lambda trials, alpha: stats.binom(trials, special.expit(alpha)),
    "cauchy": stats.cauchy,
    "chi_square": stats.chi2,
    "discrete_range": lambda low, high: stats.randint(low, high + 1),
    "double_exponential": stats.laplace,
    "exp_mod_normal": lambda mu, sigma, rate: stats.exponnorm(1 / (sigma * rate), mu, sigma),
    "exponential": lambda beta: stats.expon(scale=1 / beta),
    "frechet": lambda alpha, sigma: stats.invweibull(alpha, scale=sigma),
    "gamma": lambda alpha, beta: stats.gamma(alpha, scale=1 / beta),
    "gumbel": stats.gumbel_r,
    "hypergeometric": lambda draws, a, b: stats.hypergeom(a + b, a, draws),
    "inv_chi_square": lambda nu: stats.invgamma(nu / 2, scale=0.5),
    "inv_gamma": lambda alpha, beta: stats.invgamma(alpha, scale=beta),
    "logistic": stats.logistic,
    "loglogistic": lambda alpha, beta: stats.fisk(beta, scale=alpha),
    "lognormal": lambda mu, sigma: stats.lognorm(sigma, scale=math.exp(mu)),
    "neg_binomial": lambda alpha, beta: stats.nbinom(alpha, beta / (1 + beta)),
    "neg_binomial_2": lambda mu, phi: stats.nbinom(phi, phi / (mu + phi)),
    "neg_binomial_2_log": lambda eta, phi: stats.nbinom(phi, phi / (math.exp(eta) + phi)),
    "normal": stats.norm,
    "pareto": lambda least, alpha: stats.pareto(alpha, scale=least),
    "pareto_type_2": lambda mu, scale, alpha: stats.lomax(alpha, mu, scale),
    "poisson": stats.poisson,
    "poisson_log": lambda alpha: stats.poisson(math.exp(alpha)),
    "rayleigh": lambda sigma: stats.rayleigh(scale=sigma),
    "scaled_inv_chi_square": lambda nu, s: stats.invgamma(nu / 2, scale=nu * s * s / 2),
    "skew_double_exponential": lambda mu, sigma, tau: stats.laplace_asymmetric(
        math.sqrt(tau / (1 - tau)), mu, sigma / (2 * math.sqrt(tau * (1 - tau)))
    ),
    "skew_normal": lambda mu, sigma, alpha: stats.skewnorm(alpha, mu, sigma),
    "std_normal": stats.norm,
    "student_t": stats.t,
    "uniform": lambda low, high: stats.uniform(low, high - low),
    "von_mises": lambda mu, kappa: stats.vonmises(kappa, mu),
    "weibull": lambda alpha, sigma: stats.weibull_min(alpha, scale=sigma),
    "yule_simon": stats.yulesimon,
}


class _Waring(stats.rv_discrete):
    def _pmf(self, n, r, alpha, beta):
        ways = special.binom(n + r - 1, n)
        return ways * special.beta(alpha + r, beta + n) / special.beta(alpha, beta)


def scipy_value(name, suffix, y, *params):
    law = SCIPY[name](*params)
    if suffix in ("lpdf", "lpmf"):
        return law.logpdf(y) if suffix == "lpdf" else law.logpmf(y)
    mass = law.cdf(y) - (law.cdf(-math.pi) if name == "von_mises" else 0)
    return {"cdf": lambda: mass, "lcdf": lambda: math.log(mass), "lccdf": lambda: math.log1p(-mass)}[suffix]()


def _lower_gamma(a, x):
    return mp.gammainc(a, 0, x, regularized=True)


def _beta(a, b, x):
    return mp.betainc(a, b, 0, x, regularized=True)


def _student(y, nu, mu, sigma):
    beyond = _beta(nu / 2, 0.5, nu / (nu + ((y - mu) / sigma) ** 2)) / 2
    return beyond if y < mu else 1 - beyond


def _skew_laplace(y, mu, sigma, tau):
    z = 2 * (y - mu) / sigma
    return tau * mp.exp((1 - tau) * z) if z < 0 else 1 - (1 - tau) * mp.exp(-tau * z)


def _beta_mixture(n, ways, a, b, successes):
    return mp.fsum(
        ways(k) * mp.beta(a + successes(k)[0], b + successes(k)[1]) for k in range(n + 1)
    ) / mp.beta(a, b)


MPMATH_CDF = {
    "beta": lambda y, a, b: _beta(a, b, y),
    "beta_binomial": lambda n, N, a, b: _beta_mixture(
        n, lambda k: mp.binomial(N, k), a, b, lambda k: (k, N - k)
    ),
    "beta_neg_binomial": lambda n, r, a, b: _beta_mixture(
        n, lambda k: mp.binomial(k + r - 1, k), a, b, lambda k: (r, k)
    ),
    "binomial": lambda n, N, theta: _beta(N - n, n + 1, 1 - theta),
    "cauchy": lambda y, mu, sigma: 0.5 + mp.atan((y - mu) / sigma) / mp.pi,
    "chi_square": lambda y, nu: _lower_gamma(nu / 2, y / 2),
    "double_exponential": lambda y, mu, sigma: _skew_laplace(y, mu, sigma, mp.mpf(0.5)),
    "exp_mod_normal": lambda y, mu, sigma, rate: (
        mp.ncdf(y, mu, sigma)
        - mp.exp(rate * (mu - y + rate * sigma**2 / 2)) * mp.ncdf(y, mu + rate * sigma**2, sigma)
    ),
    "exponential": lambda y, beta: 1 - mp.exp(-beta * y),
    "frechet": lambda y, alpha, sigma: mp.exp(-((sigma / y) ** alpha)),
    "gamma": lambda y, alpha, beta: _lower_gamma(alpha, beta * y),
    "gumbel": lambda y, mu, beta: mp.exp(-mp.exp((mu - y) / beta)),
    "inv_gamma": lambda y, alpha, beta: 1 - _lower_gamma(alpha, beta / y),
    "logistic": lambda y, mu, sigma: mp.sigmoid((y - mu) / sigma),
    "lognormal": lambda y, mu, sigma: mp.ncdf(mp.log(y), mu, sigma),
    "neg_binomial": lambda n, alpha, beta: _beta(alpha, n + 1, beta / (1 + beta)),
    "neg_binomial_2": lambda n, mu, phi: _beta(phi, n + 1, phi / (mu + phi)),
    "normal": mp.ncdf,
    "pareto": lambda y, least, alpha: 1 - (least / y) ** alpha,
    "pareto_type_2": lambda y, mu, scale, alpha: 1 - (1 + (y - mu) / scale) ** -alpha,
    "poisson": lambda n, rate: 1 - _lower_gamma(n + 1, rate),
    "rayleigh": lambda y, sigma: 1 - mp.exp(-((y / sigma) ** 2) / 2),
    "skew_double_exponential": _skew_laplace,
    "student_t": _student,
    "weibull": lambda y, alpha, sigma: 1 - mp.exp(-((y / sigma) ** alpha)),
    "yule_simon": lambda n, alpha: 1 - n * mp.beta(n, alpha + 1),
}


def precise(function, args):
    """The value of an mpmath function of many digits, and its derivative in each float argument."""
    exact = [mp.mpf(arg) if isinstance(arg, float) else arg for arg in args]
    value, found = function(*exact), []
    for index, arg in enumerate(args):
        if isinstance(arg, float):
            step = mp.mpf(10) ** -25 * (abs(arg) or 1)
            moved = function(*exact[:index], exact[index] + step, *exact[index + 1 :])
            found.append(float((moved - value) / step))
    return float(value), found
