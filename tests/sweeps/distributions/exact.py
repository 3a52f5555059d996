"""The distributions in mpmath, from their definitions. Each tail has its own formula, so neither cancels."""

import mpmath as mp

HALF = mp.mpf(0.5)


def _lbeta(a, b):
    return mp.loggamma(a) + mp.loggamma(b) - mp.loggamma(a + b)


def _lchoose(n, k):
    return mp.loggamma(n + 1) - mp.loggamma(k + 1) - mp.loggamma(n - k + 1)


def _beta_tails(a, b, x, rest):
    """A series of positive terms, on the side where they fall."""
    if x * (b + 1) > rest * (a + 1):
        return _beta_tails(b, a, rest, x)[::-1]
    if x <= 0:
        return 0, 1
    series = _beta_fraction(a, b, x) if a + b > 300 else mp.hyp2f1(a + b, 1, a + 1, x)
    lower = mp.exp(a * mp.log(x) + b * mp.log(rest) - _lbeta(a, b)) * series / a
    return lower, 1 - lower


def _beta_fraction(a, b, x):
    """The same sum by its continued fraction (DLMF 8.17.22)."""
    top, bottom, value, step = mp.mpf(1), mp.mpf(0), mp.mpf(1), 0
    while True:
        step += 1
        m = step // 2
        term = (-(a + m) * (a + b + m) if step % 2 else m * (b - m)) * x / ((a + step - 1) * (a + step))
        top, bottom = 1 + term / top, 1 / (1 + term * bottom)
        value *= top * bottom
        if step % 2 and abs(top * bottom - 1) < 100 * mp.eps:
            return 1 / value


def _gamma_tails(a, x):
    if x <= 0:
        return 0, 1
    front = mp.exp(a * mp.log(x) - x - mp.loggamma(a))
    if x < a + 100:
        lower = front * mp.hyp1f1(1, a + 1, x, maxterms=10**6) / a
        return lower, 1 - lower
    # Legendre's continued fraction.
    value = top = x + 1 - a
    bottom, step = 0, 0
    while step == 0 or abs(top * bottom - 1) > 100 * mp.eps:
        step += 1
        term, base = step * (a - step), x + 2 * step + 1 - a
        top, bottom = base + term / top, 1 / (base + term * bottom)
        value *= top * bottom
    return 1 - front / value, front / value


def _exp(x):
    """With a floor far below all floats, since mpmath cannot hold exp(-exp(1e6))."""
    return mp.exp(x) if x > -(mp.mpf(10) ** 330) else mp.mpf(0)


def _hazard_tails(hazard):
    return (-mp.expm1(-hazard) if hazard < 1000 else 1), _exp(-hazard)


def _symmetric(lower, z):
    return lower(z), lower(-z)


def _student_tails(y, nu, mu, sigma):
    square = ((y - mu) / sigma) ** 2
    beyond = _beta_tails(nu / 2, HALF, nu / (nu + square), square / (nu + square))[0] / mp.mpf(2)
    return (beyond, 1 - beyond) if y < mu else (1 - beyond, beyond)


def _laplace_tails(y, mu, sigma, tau):
    z = 2 * (y - mu) / sigma
    tail = tau * mp.exp((1 - tau) * z) if z < 0 else (1 - tau) * mp.exp(-tau * z)
    return (tail, 1 - tail) if z < 0 else (1 - tail, tail)


def _tilted(y, mu, sigma, rate):
    return mp.exp(rate * (mu - y + rate * sigma**2 / 2)) * mp.ncdf(y, mu + rate * sigma**2, sigma)


def _integral(log_integrand, ends):
    """Of a function whose peak is at one of the ends. The rule's own error is smooth, so it differentiates."""
    peak = max(map(log_integrand, ends))
    with mp.workdps(45):
        return mp.exp(peak) * mp.quad(lambda t: mp.exp(log_integrand(t) - peak), ends, maxdegree=5)


def _skew_lower(z, alpha):
    if z > 0:
        return mp.erf(z / mp.sqrt(2)) + _skew_lower(-z, alpha)
    scale = 1 + max(alpha, 0) ** 2
    if z < -1e12:  # Laplace's approximation has 24 digits here.
        return 2 * mp.npdf(z) * mp.ncdf(alpha * z) / (-z * scale)
    step = 1 / (abs(z) * scale + mp.sqrt(1 + alpha**2))
    far = 1 / (abs(z) + 1) if alpha < 0 else step
    ends = sorted({z - 130 * far, z - 10 * far, z - 10 * step, z})
    return _integral(lambda t: mp.log(2 * mp.npdf(t) * mp.ncdf(alpha * t)), ends)


def _von_mises(y, mu, kappa):
    return kappa * mp.cos(y - mu) - mp.log(2 * mp.pi * mp.besseli(0, kappa))


def _von_mises_tails(y, mu, kappa):
    mode, width = (mu + mp.pi) % (2 * mp.pi) - mp.pi, 1 / mp.sqrt(kappa)

    def arc(low, high):
        inner = (mode, low + 30 / kappa, high - 30 / kappa, mode - 8 * width, mode + 8 * width)
        ends = sorted({low, high, *(t for t in inner if low < t < high)})
        return mp.exp(_von_mises(mu, mu, kappa)) * _integral(lambda t: kappa * (mp.cos(t - mu) - 1), ends)

    return arc(-mp.pi, y), arc(y, mp.pi)


def _summed(name, n, *params, last=None):
    def mass(counts):
        return mp.fsum(mp.exp(LOG_DENSITY[name](k, *params)) for k in counts)

    lower = mass(range(n + 1))
    return lower, 1 - lower if last is None else mass(range(n + 1, last + 1))


def _gamma(y, a, b):
    return a * mp.log(b) - mp.loggamma(a) + (a - 1) * mp.log(y) - b * y


def _inverse_gamma(y, a, b):
    return _gamma(1 / y, a, b) - 2 * mp.log(y)


def _beta(y, a, b):
    return (a - 1) * mp.log(y) + (b - 1) * mp.log1p(-y) - _lbeta(a, b)


def _normal(y, mu=0, sigma=1):
    return -(((y - mu) / sigma) ** 2) / 2 - mp.log(sigma * mp.sqrt(2 * mp.pi))


def _binomial(n, trials, chance, rest):
    return _lchoose(trials, n) + n * mp.log(chance) + (trials - n) * mp.log(rest)


def _negative_binomial(n, mu, phi):
    return _lchoose(n + phi - 1, n) - n * mp.log1p(phi / mu) - phi * mp.log1p(mu / phi)


def _weibull(y, alpha, sigma):
    return mp.log(alpha / y) + alpha * mp.log(y / sigma) - (y / sigma) ** alpha


def _logistic(y, mu, sigma):
    return mp.log(mp.sigmoid((y - mu) / sigma) * mp.sigmoid((mu - y) / sigma) / sigma)


def _student(y, nu, mu, sigma):
    return (
        -(nu + 1) / 2 * mp.log1p(((y - mu) / sigma) ** 2 / nu)
        - _lbeta(nu / 2, HALF)
        - mp.log(sigma**2 * nu) / 2
    )


def _laplace(y, mu, sigma, tau):
    return mp.log(2 * tau * (1 - tau) / sigma) - 2 * abs(y - mu) / sigma * (1 - tau if y < mu else tau)


def _lomax(y, mu, scale, alpha):
    return mp.log(alpha / scale) - (alpha + 1) * mp.log1p((y - mu) / scale)


LOG_DENSITY = {
    "bernoulli": lambda n, theta: _binomial(n, 1, theta, 1 - theta),
    "bernoulli_logit": lambda n, a: _binomial(n, 1, mp.sigmoid(a), mp.sigmoid(-a)),
    "beta": _beta,
    "beta_binomial": lambda n, N, a, b: _lchoose(N, n) + _lbeta(n + a, N - n + b) - _lbeta(a, b),
    "beta_neg_binomial": lambda n, r, a, b: _lchoose(n + r - 1, n) + _lbeta(a + r, b + n) - _lbeta(a, b),
    "beta_proportion": lambda y, mu, kappa: _beta(y, mu * kappa, (1 - mu) * kappa),
    "binomial": lambda n, N, theta: _binomial(n, N, theta, 1 - theta),
    "binomial_logit": lambda n, N, a: _binomial(n, N, mp.sigmoid(a), mp.sigmoid(-a)),
    "cauchy": lambda y, mu, sigma: _student(y, mp.mpf(1), mu, sigma),
    "chi_square": lambda y, nu: _gamma(y, nu / 2, HALF),
    "discrete_range": lambda n, low, high: -mp.log(high - low + 1),
    "double_exponential": lambda y, mu, sigma: _laplace(y, mu, sigma, HALF),
    "exp_mod_normal": lambda y, mu, sigma, rate: mp.log(rate * _tilted(y, mu, sigma, rate)),
    "exponential": lambda y, beta: _gamma(y, 1, beta),
    "frechet": lambda y, alpha, sigma: _weibull(1 / y, alpha, 1 / sigma) - 2 * mp.log(y),
    "gamma": _gamma,
    "gumbel": lambda y, mu, beta: (mu - y) / beta - mp.exp((mu - y) / beta) - mp.log(beta),
    "inv_chi_square": lambda y, nu: _inverse_gamma(y, nu / 2, HALF),
    "inv_gamma": _inverse_gamma,
    "logistic": _logistic,
    "loglogistic": lambda y, alpha, beta: _logistic(mp.log(y), mp.log(alpha), 1 / beta) - mp.log(y),
    "lognormal": lambda y, mu, sigma: _normal(mp.log(y), mu, sigma) - mp.log(y),
    "neg_binomial": lambda n, alpha, beta: _negative_binomial(n, alpha / beta, alpha),
    "neg_binomial_2": _negative_binomial,
    "neg_binomial_2_log": lambda n, eta, phi: _negative_binomial(n, mp.exp(eta), phi),
    "normal": _normal,
    "pareto": lambda y, least, alpha: _lomax(y, least, least, alpha),
    "pareto_type_2": _lomax,
    "poisson": lambda n, rate: n * mp.log(rate) - rate - mp.loggamma(n + 1),
    "poisson_log": lambda n, alpha: n * alpha - mp.exp(alpha) - mp.loggamma(n + 1),
    "rayleigh": lambda y, sigma: _weibull(y, 2, sigma * mp.sqrt(2)),
    "scaled_inv_chi_square": lambda y, nu, s: _inverse_gamma(y, nu / 2, nu * s * s / 2),
    "skew_double_exponential": _laplace,
    "skew_normal": lambda y, mu, sigma, alpha: (
        _normal(y, mu, sigma) + mp.log(2 * mp.ncdf(alpha * (y - mu) / sigma))
    ),
    "std_normal": _normal,
    "student_t": _student,
    "uniform": lambda y, low, high: -mp.log(high - low) if low <= y <= high else -mp.inf,
    "von_mises": _von_mises,
    "weibull": _weibull,
    "yule_simon": lambda n, alpha: mp.log(alpha) + _lbeta(n, alpha + 1),
}

# The mass up to the variate, and the mass beyond it.
TAILS = {
    "bernoulli": lambda n, theta: (1 - theta, theta) if n == 0 else (1, 0),
    "beta": lambda y, a, b: _beta_tails(a, b, y, 1 - y),
    "beta_binomial": lambda n, N, a, b: _summed("beta_binomial", min(n, N), N, a, b, last=N),
    "beta_neg_binomial": lambda *args: _summed("beta_neg_binomial", *args),
    "beta_proportion": lambda y, mu, kappa: _beta_tails(mu * kappa, (1 - mu) * kappa, y, 1 - y),
    "binomial": lambda n, N, theta: _summed("binomial", min(n, N), N, theta, last=N),
    "cauchy": lambda y, mu, sigma: _symmetric(lambda z: mp.atan2(1, -z) / mp.pi, (y - mu) / sigma),
    "chi_square": lambda y, nu: _gamma_tails(nu / 2, y / 2),
    "discrete_range": lambda n, low, high: tuple(
        mp.mpf(min(max(count, 0), high - low + 1)) / (high - low + 1) for count in (n - low + 1, high - n)
    ),
    "double_exponential": lambda y, mu, sigma: _laplace_tails(y, mu, sigma, HALF),
    "exp_mod_normal": lambda y, mu, sigma, rate: (
        mp.ncdf(y, mu, sigma) - _tilted(y, mu, sigma, rate),
        mp.ncdf(mu, y, sigma) + _tilted(y, mu, sigma, rate),
    ),
    "exponential": lambda y, beta: _hazard_tails(beta * y),
    "frechet": lambda y, alpha, sigma: _hazard_tails((sigma / y) ** alpha)[::-1],
    "gamma": lambda y, alpha, beta: _gamma_tails(alpha, beta * y),
    "gumbel": lambda y, mu, beta: _hazard_tails(mp.exp((mu - y) / beta))[::-1],
    "inv_chi_square": lambda y, nu: _gamma_tails(nu / 2, HALF / y)[::-1],
    "inv_gamma": lambda y, alpha, beta: _gamma_tails(alpha, beta / y)[::-1],
    "logistic": lambda y, mu, sigma: _symmetric(mp.sigmoid, (y - mu) / sigma),
    "loglogistic": lambda y, alpha, beta: _symmetric(mp.sigmoid, beta * mp.log(y / alpha)),
    "lognormal": lambda y, mu, sigma: _symmetric(mp.ncdf, (mp.log(y) - mu) / sigma),
    "neg_binomial": lambda n, alpha, beta: _beta_tails(
        alpha, mp.mpf(n + 1), beta / (1 + beta), 1 / (1 + beta)
    ),
    "neg_binomial_2": lambda n, mu, phi: _beta_tails(phi, mp.mpf(n + 1), phi / (mu + phi), mu / (mu + phi)),
    "normal": lambda y, mu, sigma: _symmetric(mp.ncdf, (y - mu) / sigma),
    "pareto": lambda y, least, alpha: _hazard_tails(alpha * mp.log(max(y / least, 1))),
    "pareto_type_2": lambda y, mu, scale, alpha: _hazard_tails(alpha * mp.log1p((y - mu) / scale)),
    "poisson": lambda n, rate: _gamma_tails(mp.mpf(n + 1), rate)[::-1],
    "rayleigh": lambda y, sigma: _hazard_tails((y / sigma) ** 2 / 2),
    "scaled_inv_chi_square": lambda y, nu, s: _gamma_tails(nu / 2, nu * s * s / 2 / y)[::-1],
    "skew_double_exponential": _laplace_tails,
    "skew_normal": lambda y, mu, sigma, a: (
        _skew_lower((y - mu) / sigma, a),
        _skew_lower((mu - y) / sigma, -a),
    ),
    "std_normal": lambda y: _symmetric(mp.ncdf, y),
    "student_t": _student_tails,
    "uniform": lambda y, low, high: (
        max(min(y, high) - low, 0) / (high - low),
        max(high - max(y, low), 0) / (high - low),
    ),
    "von_mises": _von_mises_tails,
    "weibull": lambda y, alpha, sigma: _hazard_tails((y / sigma) ** alpha),
    "yule_simon": lambda n, alpha: _hazard_tails(-mp.log(n) - _lbeta(n, alpha + 1)),
}


def tails(family, y, *params):
    if isinstance(y, int) and y < (family == "yule_simon") and family != "discrete_range":
        return 0, 1
    return TAILS[family](y, *params)


def univariate(family, suffix, *args):
    if suffix in ("lpdf", "lpmf"):
        return LOG_DENSITY[family](*args)
    own, other = tails(family, *args)[:: -1 if suffix == "lccdf" else 1]
    return own if suffix == "cdf" else mp.log(own) if own < 0.5 else mp.log1p(-other)


def truncated(family, y, params, low, high):
    """The log density between two bounds, each of which may be None."""
    below, from_low = (0, 1) if low is None else tails(family, low - isinstance(y, int), *params)
    to_high, above = (1, 0) if high is None else tails(family, high, *params)
    if (low is not None and y < low) or (high is not None and y > high):
        return -mp.inf
    return LOG_DENSITY[family](y, *params) - mp.log(to_high - below if below < 0.5 else from_low - above)
