"""The design and priors of a model that claims to be a regression, found by evaluating it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from stanlite.evidence.methods.chib.gibbs import LinearGibbs, ProbitGibbs
from stanlite.numerics.normal_approximation import Normal
from stanlite.protocols import POSTERIOR, Density, FloatArray, Weights
from stanlite.structure.regression import Likelihood, not_a_regression

_PRIOR = Weights(likelihood=0.0)
_MOST_TRIALS = 2_000_000


@dataclass(frozen=True, slots=True)
class Regression:
    """The coefficients are all coordinates but `variance`, which is log(sigma_sq) / `power`."""

    density: Density
    sampler: LinearGibbs | ProbitGibbs
    variance: int | None = None
    power: float = 1.0

    @property
    def names(self) -> list[str]:
        """Of the sampler's columns."""
        names = list(self.density.coordinate_names)
        if self.variance is not None:
            names.append(names.pop(self.variance))
        return names

    def log_constant(self, draws: FloatArray) -> float:
        """By how much the model's log density exceeds the sampler's. It must be the same at and around `draws`."""
        sampler, points = self.sampler, draws.copy()
        if self.variance is not None:
            points[:, -1] = np.log(points[:, -1])
        points = np.concatenate([points, 3 * points - 2 * points.mean(axis=0)])
        values, jacobians = points.copy(), np.zeros(len(points))
        if self.variance is not None:
            values[:, -1], jacobians = np.exp(points[:, -1]), points[:, -1] + math.log(abs(self.power))
            points = np.insert(points[:, :-1], self.variance, points[:, -1] / self.power, axis=1)
        terms, likelihoods = self.density.terms(points, POSTERIOR), sampler.log_likelihood(values)
        # Far out in a tail the program's own 1 - Phi has no accuracy left.
        near = likelihoods > (likelihoods[: len(draws)].min() - 5 if self.variance is None else -np.inf)
        form = "a probit regression" if self.variance is None else "a linear regression"
        variance = "" if self.variance is None else ", and inverse gamma for the variance"
        gaps = {
            f"the likelihood is not that of {form} on the parameters": terms[:, 2] - likelihoods,
            f"the prior is not normal for the coefficients{variance}": (
                terms[:, 1] + terms[:, 3] - sampler.log_prior(values) - jacobians
            ),
        }
        if not np.isfinite(terms[near, 0]).all():
            raise not_a_regression(f"the density is zero at values that {form} allows")
        for reason, gap in gaps.items():
            if not np.ptp(gap[near]) < 1e-4 + 1e-10 * np.abs(terms[near]).max():
                raise not_a_regression(reason)
        return float(np.median(sum(gaps.values(), np.zeros(1))[near]))


def read_regression(density: Density, likelihood: Likelihood) -> Regression:
    """It is only a guess until `log_constant` has checked it."""
    with np.errstate(all="ignore"):
        return (_probit if likelihood.is_probit else _linear)(density, likelihood)


def _probit(density: Density, likelihood: Likelihood) -> Regression:
    axes = np.eye(density.dim)
    successes, trials, probabilities = likelihood.table_at(0 * axes[:1])[0].T
    offset = special.ndtri(probabilities)
    X = _slopes(lambda points: special.ndtri(likelihood.table_at(points)[..., 2]) - offset, axes, 1.0)
    if not np.isfinite(X).all():
        raise not_a_regression("the probability is not Phi of a linear function of the parameters")
    if not np.all((successes >= 0) & (successes <= trials)):
        density.raise_failure(0 * axes[0])
    successes, trials = successes * likelihood.counts, trials * likelihood.counts
    if trials.sum() > _MOST_TRIALS:
        raise not_a_regression(f"{trials.sum():,.0f} trials are too many to give each a latent variable")
    counts = np.concatenate([successes, trials - successes]).astype(int)
    rows, y = np.repeat(np.tile(np.arange(len(X)), 2), counts), np.repeat([1.0, 0.0], len(X)).repeat(counts)
    if not len(rows):
        raise not_a_regression("there are no observations")
    prior = _normal_prior(density, axes, 0 * axes[0])
    return Regression(density, ProbitGibbs(X[rows], y, prior, offset[rows]))


def _linear(density: Density, likelihood: Likelihood) -> Regression:
    axes, names = np.eye(density.dim), density.coordinate_names
    origin = likelihood.table_at(0 * axes[:1])[0]
    if likelihood.counts.sum() > max(_MOST_TRIALS, len(origin)):
        raise not_a_regression(f"{likelihood.counts.sum():,.0f} repeated observations are too many")
    powers = np.array(
        [2 * np.log(likelihood.table_at(axis[None])[0, :, 2] / origin[:, 2]).max() for axis in axes]
    )
    scaling = np.flatnonzero(powers != 0)
    if len(scaling) != 1:
        named = " and ".join(f"`{names[i]}`" for i in scaling[:2]) or "no parameter"
        raise not_a_regression(f"the likelihood's scale depends on {named}, and must depend on just one")
    variance, power = int(scaling[0]), float(powers[scaling[0]])
    along, axes = axes[variance] / power, np.delete(axes, variance, axis=0)
    if not len(axes):
        raise not_a_regression("there are no coefficients")

    def residuals(table: FloatArray) -> FloatArray:
        return np.asarray((table[..., 0] - table[..., 1]) / origin[:, 2])  # Rows may have known weights.

    y = residuals(origin)
    X = _slopes(lambda points: y - residuals(likelihood.table_at(points)), axes, 1 + np.abs(y).max())
    if not (np.isfinite(X).all() and math.isfinite(power)):
        raise not_a_regression("the mean is not a linear function of the parameters")
    rows = np.repeat(np.arange(len(y)), likelihood.counts.astype(int))
    prior, wider = (_normal_prior(density, axes, log_variance * along) for log_variance in (0, 1))
    is_scaled = wider.log_normaliser - prior.log_normaliser > len(axes) / 4

    # The slope of the log prior in v = log(sigma_sq) is scale exp(-v) - shape.
    shape, scale = 0.0, 1.0
    for _ in range(2):
        points = prior.mean @ axes + (np.log(scale) + np.array([[0.0], [1.0]])) * along
        here, there = density.terms_and_gradients(points, _PRIOR)[1] @ along
        ratio = (here - there) / -math.expm1(-1)
        shape, scale = ratio - here - is_scaled * len(axes) / 2, scale * ratio
        if not scale > 0:
            break
    if not (shape > 0 and 0 < scale < math.inf):
        raise not_a_regression(f"the prior of `{names[variance]}` does not make the variance inverse gamma")
    return Regression(density, LinearGibbs(X[rows], y[rows], prior, shape, scale, is_scaled), variance, power)


def _slopes(change: Callable[[FloatArray], FloatArray], axes: FloatArray, size: float) -> FloatArray:
    """Of a linear function, a column for each axis, by steps that change it by about `size`."""
    columns = []
    for axis in axes:
        step = 1.0
        for _ in range(12):
            difference = change(step * axis[None])[0]
            column, largest = difference / step, np.abs(difference).max(initial=0)
            if largest == 0 or size / 4 <= largest <= 2 * size:
                break
            step *= size / largest if np.isfinite(largest) else 0.01
        columns.append(column)
    return np.column_stack(columns)


def _normal_prior(density: Density, axes: FloatArray, origin: FloatArray) -> Normal:
    """From its gradient, which is linear."""
    slopes = density.terms_and_gradients(np.vstack([origin, origin + axes]), _PRIOR)[1] @ axes.T
    precision = slopes[0] - slopes[1:]
    if (flat := np.flatnonzero(~(precision.diagonal() > 0))).size:
        name = density.coordinate_names[axes[flat[0]].argmax()]
        raise not_a_regression(f"`{name}` does not have a proper normal prior")
    try:
        factor = np.linalg.inv(np.linalg.cholesky((precision + precision.T) / 2)).T.astype(float)
    except np.linalg.LinAlgError:
        raise not_a_regression("the coefficients do not have a proper normal prior") from None
    return Normal(factor @ (factor.T @ slopes[0]), factor)
