"""Chib's (1995) estimate of the evidence from Gibbs output, for the linear model."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stanlite.errors import DataError, UsageError
from stanlite.evidence.health import mixing_problems
from stanlite.evidence.ordinates import mean_of_terms
from stanlite.evidence.result import EvidenceResult
from stanlite.inference import options
from stanlite.protocols import FloatArray


@dataclass(frozen=True, slots=True)
class LinearModelFit:
    """Draws of `beta` (a row each) and `sigma_sq`, the evidence, and the priors in full."""

    beta: FloatArray
    sigma_sq: FloatArray
    evidence: EvidenceResult
    priors: dict[str, Any]


def gibbs_linear(
    X: ArrayLike,
    y: ArrayLike,
    *,
    prior_mean: ArrayLike = 0.0,
    prior_covariance: ArrayLike = 100.0,
    prior_shape: float = 1.0,
    prior_scale: float = 1.0,
    iter_warmup: int = 1000,
    iter_sampling: int = 10_000,
    seed: int | None = 1,
) -> LinearModelFit:
    """Gibbs sampling of y ~ normal(X beta, sigma_sq I), with the evidence.

    The priors are beta ~ normal(`prior_mean`, `prior_covariance`) and sigma_sq ~ inverse gamma(`prior_shape`,
    `prior_scale`). The covariance may be one variance, a variance for each column, or a matrix.
    """
    X, y = _finite("X", X), _finite("y", y)
    if X.ndim != 2 or y.shape != X.shape[:1] or not X.size:
        raise DataError(
            f"`X` must be a matrix with a row for each of `y`; the shapes are {X.shape}, {y.shape}"
        )
    n, k = X.shape
    mean, covariance, root = _normal_prior(prior_mean, prior_covariance, k)
    shape = options.positive_number("prior_shape", prior_shape)
    scale = options.positive_number("prior_scale", prior_scale)
    warmup = options.whole_number("iter_warmup", iter_warmup, 0, 10**7)
    total = warmup + options.whole_number("iter_sampling", iter_sampling, 100, 10**7)
    random = np.random.default_rng(options.seed_or_random(seed))

    # With beta = mean + root V z for X root = U S V', the z are independent before and after the data.
    left, singular, right = np.linalg.svd(X @ root, full_matrices=n < k)
    centred = y - X @ mean
    projected = left.T @ centred
    unexplained = float(np.sum((centred - left @ projected) ** 2))
    singular, projected = (np.pad(part, (0, k - len(part))) for part in (singular, projected))

    z, gammas = random.standard_normal((total, k)), random.standard_gamma(shape + n / 2, total)
    scales = np.empty(total)
    variance = (scale + unexplained / 2) / (shape + n / 2)
    for i in range(total):
        spread = variance + singular**2
        z[i] = singular * projected / spread + np.sqrt(variance / spread) * z[i]
        residuals = projected - singular * z[i]
        scales[i] = scale + (unexplained + residuals @ residuals) / 2
        variance = scales[i] / gammas[i]
    z, scales, sigma_sq = z[warmup:], scales[warmup:], (scales / gammas)[warmup:]

    # p(beta* | sigma_sq*, y) is exact, so beta* cancels from Chib's identity and leaves p(y | sigma_sq*).
    star = float(np.median(sigma_sq))
    spread = star + singular**2
    log_likelihood = -0.5 * (n * math.log(2 * math.pi * star) + np.log(spread / star).sum())
    log_likelihood -= 0.5 * (unexplained / star + (projected**2 / spread).sum())
    ordinate = mean_of_terms(_log_inverse_gamma(star, shape + n / 2, scales))
    value = float(log_likelihood + _log_inverse_gamma(star, shape, np.array(scale)) - ordinate.value)
    problems = tuple(mixing_problems(sigma_sq[:, None], ["sigma_sq"]))
    evidence = EvidenceResult(value, math.sqrt(ordinate.variance), value, 0.0, "chib", not problems, problems)
    priors = {"prior_mean": mean, "prior_covariance": covariance, "prior_shape": shape, "prior_scale": scale}
    return LinearModelFit(mean + z @ right @ root.T, sigma_sq, evidence, priors)


def _log_inverse_gamma(x: float, shape: float, scales: FloatArray) -> FloatArray:
    return np.asarray(shape * np.log(scales) - math.lgamma(shape) - (shape + 1) * math.log(x) - scales / x)


def _finite(name: str, values: ArrayLike) -> FloatArray:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise DataError(f"`{name}` must be an array of numbers") from None
    if not np.isfinite(array).all():
        raise DataError(f"`{name}` has a missing or infinite value")
    return array


def _normal_prior(mean: ArrayLike, covariance: ArrayLike, k: int) -> tuple[FloatArray, ...]:
    """The mean as a vector, the covariance as a matrix, and its Cholesky factor."""
    centre, spread = _finite("prior_mean", mean), _finite("prior_covariance", covariance)
    if centre.shape not in ((), (k,)):
        raise UsageError(f"`prior_mean` must be one number, or {k}: one for each column of `X`")
    if spread.shape in ((), (k,)):
        spread = spread * np.eye(k)
    if spread.shape != (k, k) or not np.allclose(spread, spread.T) or np.linalg.eigvalsh(spread)[0] <= 0:
        raise UsageError(f"`prior_covariance` must be 1 or {k} positive numbers, or a {k} by {k} covariance")
    return centre * np.ones(k), spread, np.linalg.cholesky(spread).astype(float)
