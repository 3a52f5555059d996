"""A normal regression in which every Bayes factor has a closed form, or needs one integral on a line."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import integrate, optimize, special, stats

import stanlite

CODE = """
data { int N; int K; matrix[N, K] X; vector[N] y; real<lower=0> scale; }
parameters { vector[K] b; real<lower=0> s2; }
transformed parameters { real gap = b[1] - b[2]; }
model {
  s2 ~ inv_gamma(2, 2);
  b ~ normal(0, scale * sqrt(s2));
  y ~ normal(X * b, sqrt(s2));
}
"""
_SHAPE = _RATE = 2.0


@dataclass(frozen=True)
class Regression:
    """`scale` is the prior's, for all coefficients or for each."""

    X: Any
    y: Any
    scale: Any = 1.0

    @cached_property
    def model(self) -> stanlite.Model:
        return stanlite.Model(code=CODE, data={"X": self.X, "y": self.y, "scale": self.scale})

    @cached_property
    def posterior(self) -> tuple[Any, Any, float, float]:
        """The coefficients' mean, their covariance over s2, and the shape and rate of s2."""
        precision = self.X.T @ self.X + np.eye(self.X.shape[1]) / np.square(self.scale)
        mean = np.linalg.solve(precision, self.X.T @ self.y)
        rate = _RATE + (self.y @ self.y - mean @ precision @ mean) / 2
        return mean, np.linalg.inv(precision), _SHAPE + len(self.y) / 2, rate

    @property
    def log_evidence(self) -> float:
        _, spread, shape, rate = self.posterior
        volume = np.linalg.slogdet(spread)[1] / 2 - np.log(self.scale * np.ones(len(spread))).sum()
        gammas = (
            special.gammaln(shape)
            - shape * math.log(rate)
            - special.gammaln(_SHAPE)
            + _SHAPE * math.log(_RATE)
        )
        return float(volume + gammas - len(self.y) / 2 * math.log(math.tau))

    def law(self, contrast: Any, is_prior: bool = False) -> Any:
        """That of `contrast @ b`."""
        contrast = np.pad(np.asarray(contrast, float), (0, self.X.shape[1] - len(contrast)))
        if is_prior:
            return stats.t(2 * _SHAPE, 0, np.linalg.norm(contrast * self.scale) * math.sqrt(_RATE / _SHAPE))
        mean, spread, shape, rate = self.posterior
        return stats.t(2 * shape, contrast @ mean, math.sqrt(contrast @ spread @ contrast * rate / shape))

    def with_design(self, X: Any, offset: Any = 0.0) -> float:
        """The log Bayes factor of the model with these predictors, whose coefficients have the same prior."""
        return replace(self, X=X, y=self.y - offset).log_evidence - self.log_evidence

    def without(self, *columns: int) -> float:
        return self.with_design(np.delete(self.X, columns, 1))

    def between(self, contrast: Any, low: float, high: float) -> float:
        """The log Bayes factor of `low < contrast @ b < high`."""
        after, before = (
            law.cdf(high) - law.cdf(low) for law in (self.law(contrast), self.law(contrast, True))
        )
        return math.log(after / before)

    def descending(self) -> float:
        """The log Bayes factor of `b[1] > b[2] && b[2] > 0`, whose prior probability is an eighth."""
        mean, spread, shape, rate = self.posterior
        second, slope = self.law([0, 1]), spread[0, 1] / spread[1, 1]

        def density(b2: float) -> float:
            own_rate = rate + (b2 - mean[1]) ** 2 / spread[1, 1] / 2
            width = math.sqrt((spread[0, 0] - slope * spread[0, 1]) * own_rate / (shape + 0.5))
            return second.pdf(b2) * stats.t.sf(b2, 2 * shape + 1, mean[0] + slope * (b2 - mean[1]), width)

        return math.log(8 * integrate.quad(density, 0, second.isf(1e-13), epsabs=0)[0])

    def inclusion(self) -> Any:
        size = self.X.shape[1]
        subsets = np.arange(2**size)[:, None] >> np.arange(size) & 1 > 0
        logs = np.array([replace(self, X=self.X[:, subset]).log_evidence for subset in subsets])
        return np.array([special.logsumexp(logs[own]) - special.logsumexp(logs[~own]) for own in subsets.T])


def simulated(size: int = 4, rows: int = 100) -> Regression:
    """`b[1]` is 8 posterior standard deviations from zero, and `b[1] < b[2]` has a posterior probability of 1e-6."""
    random = np.random.default_rng(5)
    X, noise = random.standard_normal((rows, size)), random.standard_normal(rows)
    X[:, 2] = 0.6 * X[:, 2] + 0.8 * X[:, 1]

    def made(first: Any) -> Regression:
        return Regression(X, X[:, :4] @ [*first, 0.0, -0.25] + noise)

    def misses(first: Any) -> list[float]:
        found = made(first)
        return [
            found.law([1]).mean() / found.law([1]).std() - 8,
            found.law([1, -1]).logcdf(0) - math.log(1e-6),
        ]

    return made(optimize.fsolve(misses, [0.8, 0.1]))


def hypotheses(case: Regression) -> dict[str, float]:
    """Each with its exact log Bayes factor."""
    X = case.X
    merged = np.column_stack([X[:, 0] + X[:, 1], X[:, 2:]])
    return {
        "b[1] == 0": case.without(0),
        "b[3] == 0": case.without(2),
        "b == 0": case.with_design(X[:, :0]),
        "b[1] == 0.5": case.with_design(X[:, 1:], 0.5 * X[:, 0]),
        "b[1] == b[2]": case.with_design(merged),
        "gap == 0": case.with_design(merged),
        "b[1] < b[2]": case.between([1, -1], -math.inf, 0),
        "gap > 0": case.between([1, -1], 0, math.inf),
        "b[1] > b[2] && b[2] > 0": case.descending(),
        "abs(b[3]) < 0.1": case.between([0, 0, 1], -0.1, 0.1),
        "b[3] == 0 && b[2] < 0": case.without(2)
        + replace(case, X=np.delete(X, 2, 1)).between([0, 1], -math.inf, 0),
    }
