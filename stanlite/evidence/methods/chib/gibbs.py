"""Gibbs samplers for linear and probit regression, with the terms of Chib's (1995) identity.

Each runs its chains side by side as arrays. The log evidence is `log_numerator` less the log mean of
exp(`log_terms`), which is the posterior's ordinate.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from stanlite.numerics.normal_approximation import Normal, triangular_root
from stanlite.protocols import FloatArray

_LOG_TWO_PI = math.log(2 * math.pi)


class Batch(NamedTuple):
    """`draws` is (chains, draws, coefficients), with the variance last if there is one."""

    draws: FloatArray
    log_terms: FloatArray


class LinearGibbs:
    """y ~ normal(X beta, sigma_sq I), beta ~ `prior` and sigma_sq ~ inverse gamma(`shape`, `scale`).

    If `is_scaled`, the prior's covariance is multiplied by sigma_sq.
    """

    def __init__(
        self, X: FloatArray, y: FloatArray, prior: Normal, shape: float, scale: float, is_scaled: bool = False
    ) -> None:
        self.X, self.y, self.prior, self.shape, self.scale, self.is_scaled = (
            X,
            y,
            prior,
            shape,
            scale,
            is_scaled,
        )
        n, k = X.shape
        # With beta = mean + factor V z for X factor = U S V', the z are independent before and after the data.
        left, singular, self._right = np.linalg.svd(X @ prior.factor, full_matrices=n < k)
        centred = y - X @ prior.mean
        projected = left.T @ centred
        self._unexplained = float(np.sum((centred - left @ projected) ** 2))
        self._singular, self._projected = (np.pad(part, (0, k - len(part))) for part in (singular, projected))
        self._shape = shape + (n + k * is_scaled) / 2
        self._star = (scale + self._unexplained / 2) / self._shape

    def warm_up(self, random: np.random.Generator, chains: int, count: int) -> None:
        self._variances = np.full((chains, 1), self._star)
        if count:
            self._star = float(np.median(self.advance(random, count).draws[:, count // 2 :, -1]))

    def advance(self, random: np.random.Generator, count: int) -> Batch:
        variance, singular, projected = self._variances, self._singular, self._projected
        z = random.standard_normal((count, len(variance), len(singular)))
        gammas = random.standard_gamma(self._shape, (count, len(variance), 1))
        scales = np.empty_like(gammas)
        for i in range(count):
            multiplier = variance if self.is_scaled else 1.0
            share = multiplier / (variance + multiplier * singular**2)
            z[i] = singular * projected * share + np.sqrt(variance * share) * z[i]
            squares = (projected - singular * z[i]) ** 2 + self.is_scaled * z[i] ** 2
            scales[i] = self.scale + (self._unexplained + squares.sum(axis=1, keepdims=True)) / 2
            variance = scales[i] / gammas[i]
        self._variances = variance
        draws = np.concatenate([self.prior.at(z @ self._right), scales / gammas], axis=2)
        return Batch(draws.swapaxes(0, 1), _log_inverse_gamma(self._star, self._shape, scales[..., 0].T))

    @property
    def log_numerator(self) -> float:
        """p(beta* | sigma_sq*, y) is exact, so beta* cancels from the identity and leaves p(y | sigma_sq*)."""
        star = self._star
        spread = star + self._singular**2 * (star if self.is_scaled else 1.0)
        twice = len(self.y) * (_LOG_TWO_PI + math.log(star)) + np.log(spread / star).sum()
        twice += self._unexplained / star + (self._projected**2 / spread).sum()
        return float(_log_inverse_gamma(star, self.shape, self.scale) - twice / 2)

    def log_prior(self, draws: FloatArray) -> FloatArray:
        variances = draws[:, -1]
        beta = _log_normal(self.prior, draws[:, :-1], variances if self.is_scaled else 1.0)
        return beta + _log_inverse_gamma(variances, self.shape, self.scale)

    def log_likelihood(self, draws: FloatArray) -> FloatArray:
        squares = np.array([np.sum((self.y - self.X @ beta) ** 2) for beta in draws[:, :-1]])
        return np.asarray(
            -0.5 * (len(self.y) * (_LOG_TWO_PI + np.log(draws[:, -1])) + squares / draws[:, -1])
        )


class ProbitGibbs:
    """y ~ bernoulli(Phi(`offset` + X beta)) and beta ~ `prior`, by Albert and Chib's latent normals."""

    def __init__(self, X: FloatArray, y: FloatArray, prior: Normal, offset: FloatArray | float = 0.0) -> None:
        # With these signs every outcome is a success, and with beta = `prior.at(w)` the prior is standard.
        signs = 2 * y - 1
        self.prior, self._X, self._offset = (
            prior,
            signs[:, None] * X @ prior.factor,
            signs * (offset + X @ prior.mean),
        )
        self._root = _inverse_root(self._X)
        self._star, self._spread = self._mode()

    def _mode(self) -> tuple[FloatArray, FloatArray]:
        """The mode and a root of its covariance, by Newton's method on a concave function."""

        def height(w: FloatArray) -> float:
            return float(special.log_ndtr(self._offset + self._X @ w).sum() - w @ w / 2)

        w = -self._root @ (self._root.T @ (self._X.T @ self._offset))
        for _ in range(200):
            eta = self._offset + self._X @ w
            mills = math.sqrt(2 / math.pi) / special.erfcx(-eta / math.sqrt(2))
            root = _inverse_root(self._X * np.sqrt(np.clip(mills * (mills + eta), 0, 1))[:, None])
            standard = root.T @ (self._X.T @ mills - w)
            if np.abs(standard).max() < 1e-4:
                break
            w = max((w + root @ standard / 4**halvings for halvings in range(5)), key=height)
        return w, root

    def warm_up(self, random: np.random.Generator, chains: int, count: int) -> None:
        self._w = self._star + 1.5 * random.standard_normal((chains, len(self._star))) @ self._spread.T
        self.advance(random, count)

    def advance(self, random: np.random.Generator, count: int) -> Batch:
        w, root = self._w, self._root
        draws = random.standard_normal((count, *w.shape))
        centres, design = np.empty_like(draws), self._X @ root
        for i in range(count):
            linear = w @ self._X.T
            eta, uniforms = linear + self._offset, 1 - random.random(linear.shape)
            if eta.min() > -30:
                noise = special.ndtri(np.minimum(uniforms * special.ndtr(eta), 1 - 1e-16))
            else:
                noise = special.ndtri_exp(np.log(uniforms) + special.log_ndtr(eta))
            centres[i] = (linear - noise) @ design
            w = draws[i] = (centres[i] + draws[i]) @ root.T
        self._w = w
        squares = ((np.linalg.solve(root, self._star) - centres) ** 2).sum(axis=2)
        log_terms = -0.5 * squares.T - Normal(self._star, root).log_normaliser
        return Batch(self.prior.at(draws).swapaxes(0, 1), log_terms)

    @property
    def log_numerator(self) -> float:
        """On the scale of w, like the terms."""
        star = self._star
        return float(
            special.log_ndtr(self._offset + self._X @ star).sum()
            - (star @ star + len(star) * _LOG_TWO_PI) / 2
        )

    def log_prior(self, draws: FloatArray) -> FloatArray:
        return _log_normal(self.prior, draws, 1.0)

    def log_likelihood(self, draws: FloatArray) -> FloatArray:
        return np.array(
            [special.log_ndtr(self._offset + self._X @ w).sum() for w in self.prior.standardise(draws)]
        )


def _inverse_root(X: FloatArray) -> FloatArray:
    """R with R R' the inverse of X'X + I."""
    return np.linalg.inv(triangular_root(np.concatenate([X, np.eye(X.shape[1])])).T).astype(float)


def _log_normal(normal: Normal, points: FloatArray, multiplier: FloatArray | float) -> FloatArray:
    squares = (normal.standardise(points) ** 2).sum(axis=1)
    return np.asarray(
        -0.5 * (squares / multiplier + points.shape[1] * np.log(multiplier)) - normal.log_normaliser
    )


def _log_inverse_gamma(x: FloatArray | float, shape: float, scale: FloatArray | float) -> FloatArray:
    return np.asarray(shape * np.log(scale) - math.lgamma(shape) - (shape + 1) * np.log(x) - scale / x)
