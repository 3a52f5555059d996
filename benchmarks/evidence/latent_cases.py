"""Latent Gaussian models on simulated data, whose evidence comes from filters, eigenvalues and grids."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import signal, special, stats

LATENT = Path(__file__).parent / "latent"
Known = tuple[dict[str, Any], float]  # The data and the log evidence.
_NEGLIGIBLE = 18.0


def _log_integral(
    log_density: Callable[..., np.ndarray], box: list[tuple[float, float]], nodes: int
) -> float:
    """By the trapezoid rule, after two coarse grids have shrunk the box to where the mass is."""
    for count in (21, 21, nodes):
        axes = [np.linspace(*ends, count) for ends in box]
        grid = np.meshgrid(*axes, indexing="ij")
        with np.errstate(all="ignore"):
            values = np.nan_to_num(log_density(*(each.ravel() for each in grid)), nan=-np.inf)
        kept, steps = values > values.max() - _NEGLIGIBLE, [axis[1] - axis[0] for axis in axes]
        box = [
            (g.ravel()[kept].min() - h, g.ravel()[kept].max() + h) for g, h in zip(grid, steps, strict=True)
        ]
    return float(special.logsumexp(values) + np.log(steps).sum())


def _of_log(law: Any, u: np.ndarray) -> np.ndarray:
    return law.logpdf(np.exp(u)) + u


def _gamma(shape: float, rate: float) -> Any:
    return stats.gamma(shape, scale=1 / rate)


def _normals(squares: Any, variances: np.ndarray, count: float = 1) -> np.ndarray:
    """The log density of `count` centred normals with this sum of squares."""
    return -0.5 * (count * np.log(math.tau * variances) + squares / variances)


def _kalman(y: np.ndarray, phi: Any, first: np.ndarray, step: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The last three are variances."""
    total, mean, variance = 0.0, 0.0, first
    for value in y:
        total, gain = total + _normals((value - mean) ** 2, variance + noise), variance / (variance + noise)
        mean, variance = phi * (mean + gain * (value - mean)), phi**2 * gain * noise + step
    return np.asarray(total)


def _series(random: np.random.Generator, n: int, phi: float, sigma: float) -> np.ndarray:
    return signal.lfilter([sigma], [1, -phi], random.normal(size=n))


def normal_ar1(n: int = 1000) -> Known:
    random = np.random.default_rng(1)
    y = _series(random, n, 0.8, 0.5) + random.normal(0, 0.5, n)

    def log_density(t: np.ndarray, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        phi, step = np.tanh(t), np.exp(2 * u)
        prior = np.log((1 - phi**2) / 2) + _of_log(_gamma(2, 3), u) + _of_log(_gamma(4, 8), v)
        return prior + _kalman(y, phi, step / (1 - phi**2), step, np.exp(2 * v))

    return {"N": n, "y": y}, _log_integral(log_density, [(-1, 4), (-4, 1), (-6, 1)], 51)


def poisson_ar1(n: int = 200) -> Known:
    random = np.random.default_rng(2)
    y = random.poisson(np.exp(_series(random, n, 0.8, 0.6)))
    x, width = np.linspace(-7, 5, 81, retstep=True)
    likelihoods = stats.poisson.pmf(y[:, None], np.exp(x)) * width

    def filtered(phi: float, sigma: float) -> float:
        moves = np.exp(_normals((x - phi * x[:, None]) ** 2, np.array(sigma**2)))
        total, ahead = 0.0, np.exp(_normals(x**2, np.array(sigma**2 / (1 - phi**2))))
        for likelihood in likelihoods:
            mass = ahead @ likelihood
            total, ahead = total + np.log(mass), ahead * likelihood / mass @ moves
        return total

    def log_density(t: np.ndarray, u: np.ndarray) -> np.ndarray:
        phi = special.expit(t)
        prior = stats.beta(5, 2).logpdf(phi) + np.log(phi * (1 - phi)) + _of_log(_gamma(4, 8), u)
        return prior + np.vectorize(filtered)(phi, np.exp(u))

    return {"N": n, "y": y}, _log_integral(log_density, [(-2, 6), (-1.6, 0.5)], 31)


def binary_groups(n: int = 400) -> Known:
    random = np.random.default_rng(3)
    y = random.binomial(3, special.expit(random.normal(-0.5, 2, n)))
    z, width = np.linspace(-9, 9, 361, retstep=True)

    def log_density(mu: np.ndarray, u: np.ndarray) -> np.ndarray:
        p = special.expit(mu[:, None] + np.exp(u)[:, None] * z)
        chances = [math.comb(3, k) * p**k * (1 - p) ** (3 - k) @ stats.norm.pdf(z) * width for k in range(4)]
        prior = stats.norm(0, 2).logpdf(mu) + _of_log(stats.expon(), u)
        return prior + np.bincount(y, minlength=4) @ np.log(chances)

    return {"N": n, "y": y}, _log_integral(log_density, [(-5, 5), (-8, 3)], 61)


def crossed(rows: int = 25, columns: int = 6) -> Known:
    random = np.random.default_rng(4)
    y = 1 + random.normal(0, 0.7, (rows, 1)) + random.normal(size=(rows, columns))
    of_rows, of_columns = columns * rows * y.mean(axis=1).var(), columns * rows * y.mean(axis=0).var()
    left = y.size * y.var() - of_rows - of_columns

    def log_density(*u: np.ndarray) -> np.ndarray:
        a, b, noise = np.exp(2 * np.array(u)) * [[columns], [rows], [1]]
        return (
            _of_log(stats.halfcauchy(), np.array(u)).sum(axis=0)
            + _normals(y.size * y.mean() ** 2, 25 * y.size + a + b + noise)
            + _normals(of_rows, a + noise, rows - 1)
            + _normals(of_columns, b + noise, columns - 1)
            + _normals(left, noise, (rows - 1) * (columns - 1))
        )

    return {"I": rows, "J": columns, "y": y}, _log_integral(log_density, [(-20, 3), (-20, 5), (-1, 1)], 81)


def random_walk(n: int = 60) -> Known:
    random = np.random.default_rng(5)
    y = _series(random, n, 1.0, 0.3) + random.normal(0, 0.5, n)

    def log_density(u: np.ndarray, v: np.ndarray) -> np.ndarray:
        prior = _of_log(_gamma(1, 5e-5), u) + _of_log(_gamma(1, 5e-5), v)
        return prior + _kalman(y, 1.0, np.exp(-u), np.exp(-u), np.exp(-v))

    return {"N": n, "y": y}, _log_integral(log_density, [(-3, 14), (-3, 14)], 201)


def lattice(side: int = 12) -> Known:
    random, cells = np.random.default_rng(6), np.arange(side**2).reshape(side, side)
    first, second = np.append(cells[1:], cells[:, 1:]), np.append(cells[:-1], cells[:, :-1])
    differences = np.eye(side**2)[first] - np.eye(side**2)[second]
    values, vectors = np.linalg.eigh(differences.T @ differences)
    variances = np.append(0.0, 1 / values[1:])
    rotated = random.normal(0, np.sqrt(variances + 0.25))

    def log_density(u: np.ndarray, v: np.ndarray) -> np.ndarray:
        totals = np.exp(2 * u)[:, None] * variances + np.exp(2 * v)[:, None]
        return _of_log(_gamma(2, 2), u) + _of_log(_gamma(2, 2), v) + _normals(rotated**2, totals).sum(axis=1)

    data = {"N": side**2, "E": len(first), "from": first + 1, "to": second + 1, "y": vectors @ rotated}
    return data, _log_integral(log_density, [(-12, 2), (-12, 2)], 121)


LATENT_MODELS: dict[str, Callable[..., Known]] = {
    each.__name__: each for each in (normal_ar1, poisson_ar1, binary_groups, crossed, random_walk, lattice)
}
