"""A proposal that draws a few hyperparameters, and the rest from Laplace's approximation given them.

Where the rest are normal given them, as in a linear mixed model, it is exact however deep a funnel goes, and
so covers what chains miss. The price is a Hessian for each draw.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from stanlite.numerics.logs import log_density
from stanlite.numerics.proposals.elliptical import Pairs, Proposal
from stanlite.numerics.proposals.mixture import Mixture, fit_mixture
from stanlite.protocols import POSTERIOR, Density, FloatArray

LARGEST_DIM = 300
_MOST_HYPERPARAMETERS = 6
_STEP = 1e-3  # Of a conditional standard deviation, for differences of the gradient.
_BLOCK = 2**19  # Numbers in one batch of Hessians.
_ADAPTATION = (
    (500, 0.5),
    (700, 0.25),
    (2000, 0.1),
)  # For each round, its draws and the share of the wide component.
_LEAST_EFFECTIVE, _ENOUGH_EFFECTIVE = 30, 750
_LINEAR = 1e-6  # A gradient that bends less than this is that of a normal.


@dataclass(frozen=True, slots=True)
class ConditionalProposal:
    """Newton's method starts from `trend` and takes a fixed number of steps, so the proposal has a known density."""

    density: Density
    hyper: NDArray[np.intp]
    others: NDArray[np.intp]
    top: Mixture
    bottom: Proposal  # Spherical.
    trend: FloatArray
    limits: FloatArray  # Of the hyperparameters, beyond which the trend is level.
    scales: FloatArray  # Typical conditional standard deviations of the others.
    is_normal: bool

    @property
    def cost(self) -> float:
        return (len(self.others) + 10.0) * (0.5 if self.is_normal else 1)

    def log_density(self, points: FloatArray) -> FloatArray:
        return self.pair(points).own

    def pair(self, points: FloatArray) -> Pairs:
        thetas, rest = points[:, self.hyper], points[:, self.others]
        modes, y, log_volumes = self._conditionals(thetas, rest, standardise=True)
        own = self.top.log_density(thetas) + self.bottom.log_density(y) - log_volumes
        return Pairs(points, own, self._joined(thetas, 2 * modes - rest), own)

    def draw(self, random: np.random.Generator, count: int) -> Pairs:
        thetas, y = self.top.draw(random, count), self.bottom.draw(random, count)
        modes, offsets, log_volumes = self._conditionals(thetas, y.points, standardise=False)
        own = self.top.log_density(thetas) + y.own - log_volumes
        return Pairs(self._joined(thetas, modes + offsets), own, self._joined(thetas, modes - offsets), own)

    def _joined(self, thetas: FloatArray, rest: FloatArray) -> FloatArray:
        points = np.empty((len(thetas), self.density.dim))
        points[:, self.hyper], points[:, self.others] = thetas, rest
        return points

    def _conditionals(
        self, thetas: FloatArray, rows: FloatArray, standardise: bool
    ) -> tuple[FloatArray, ...]:
        """The modes; the others' values standardised, or standard rows as offsets; and the log volumes."""
        modes, result, log_volumes = np.empty_like(rows), np.empty_like(rows), np.empty(len(rows))
        size = max(1, _BLOCK // self.density.dim**2)
        for start in range(0, len(rows), size):
            part = slice(start, start + size)
            with np.errstate(all="ignore"):
                modes[part], factors = self._laplace(thetas[part])
            log_volumes[part] = -np.log(np.einsum("nii->ni", factors)).sum(axis=1)
            if standardise:
                result[part] = np.einsum("nji,nj->ni", factors, rows[part] - modes[part])
            else:
                result[part] = [lapack.dtrtrs(f.T, y)[0] for f, y in zip(factors, rows[part], strict=True)]
        return modes, result, log_volumes

    def _laplace(self, thetas: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Conditional modes, and lower Cholesky factors of the precisions."""
        rest = self.trend[0] + np.clip(thetas, *self.limits) @ self.trend[1:]
        factors = np.tile(np.diag(1 / self.scales), (len(thetas), 1, 1))
        for _ in range(1 if self.is_normal else 2):
            values, slopes = self._at(self._joined(thetas, rest))
            for factor, precision in zip(factors, self._precisions(thetas, rest, slopes), strict=True):
                found, failed = lapack.dpotrf(precision, lower=True)
                if not failed and math.isfinite(found[-1, -1]):  # Otherwise any factor will do.
                    factor[:] = found
            lengths = np.ones(len(thetas))
            # A second step mends the first one's rounding error, which matters deep in a funnel.
            for _ in range(2 if self.is_normal else 3):
                steps = [
                    lapack.dpotrs(factor.T, slope)[0] for factor, slope in zip(factors, slopes, strict=True)
                ]
                trial = rest + lengths[:, None] * steps
                new_values, new_slopes = self._at(self._joined(thetas, trial))
                better = new_values >= values
                rest[better], values[better], slopes[better] = (
                    trial[better],
                    new_values[better],
                    new_slopes[better],
                )
                lengths = np.where(better, 1.0, lengths / 4)
        return rest, factors

    def _precisions(self, thetas: FloatArray, rest: FloatArray, slopes: FloatArray) -> FloatArray:
        count, size = rest.shape
        steps = self.scales * (1.0 if self.is_normal else _STEP)
        moved = np.repeat(self._joined(thetas, rest), size, axis=0).reshape(count, size, -1)
        moved[:, np.arange(size), self.others] += steps
        changed = self._at(moved.reshape(count * size, -1))[1].reshape(count, size, size)
        return np.asarray((slopes[:, None, :] - changed) / steps[:, None])

    def _at(self, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        return _slopes(self.density, points, self.others)


def _slopes(density: Density, points: FloatArray, among: NDArray[np.intp]) -> tuple[FloatArray, FloatArray]:
    """Log densities, and gradients in some coordinates; NaN where there is no density."""
    usable = np.isfinite(points).all(axis=1)
    terms, gradients = density.terms_and_gradients(
        np.nan_to_num(points) if not usable.all() else points, POSTERIOR
    )
    slopes, failed = gradients[:, among], ~(usable & np.isfinite(terms[:, 0]))
    slopes[failed] = np.nan
    return np.where(failed, np.nan, terms[:, 0]), slopes


def fit_conditional(
    density: Density, points: FloatArray, gradients: FloatArray
) -> ConditionalProposal | None:
    """A conditional proposal fitted to draws, or None if no few coordinates stand out as hyperparameters."""
    scales = 1 / gradients.std(axis=0)
    hyper, is_normal = _choose_hyperparameters(density, points[:: len(points) // 3], scales)
    if not len(hyper):
        return None
    others = np.setdiff1d(np.arange(density.dim), hyper)
    thetas = points[:, hyper]
    top, limits = fit_mixture(thetas, np.ones(len(thetas))), np.quantile(thetas, [0, 1], axis=0)
    trend = np.linalg.lstsq(np.column_stack([np.ones(len(thetas)), thetas]), points[:, others])[0]
    ones = np.ones(len(others))
    bottom = Proposal(0 * ones, ones, ones, 0.0, math.inf if is_normal else 20.0 + 4 * len(others))
    return ConditionalProposal(density, hyper, others, top, bottom, trend, limits, scales[others], is_normal)


def adapted(proposal: ConditionalProposal, random: np.random.Generator) -> ConditionalProposal:
    """The proposal with its hyperparameters refitted to importance weights, which reach where chains did not."""
    thetas, weights = [], []
    for count, guard_share in _ADAPTATION:
        shares = proposal.top.shares[:-1] / proposal.top.shares[:-1].sum()
        wide = replace(
            proposal, top=replace(proposal.top, shares=np.append((1 - guard_share) * shares, guard_share))
        )
        pairs = wide.draw(random, count)
        ratios = (
            np.logaddexp(*(log_density(proposal.density, x) for x in (pairs.points, pairs.mirrored)))
            - pairs.own
        )
        own = np.exp(ratios - ratios.max())
        thetas.append(pairs.points[:, proposal.hyper])
        weights.append(own * own.sum() / (own @ own))  # Each round counts by its effective size.
        if not (effective := sum(each.sum() for each in weights)) > _LEAST_EFFECTIVE:
            break
        proposal = replace(proposal, top=fit_mixture(np.concatenate(thetas), np.concatenate(weights)))
        if effective > _ENOUGH_EFFECTIVE:
            break
    return proposal


def _choose_hyperparameters(
    density: Density, points: FloatArray, scales: FloatArray
) -> tuple[NDArray[np.intp], bool]:
    """Takes out, one by one, the coordinate that most changes the others' Hessian. Says if that leaves a normal."""
    random = np.random.default_rng(0)
    others, hyper = np.arange(density.dim), list[int]()
    history = []
    while len(others):
        bends = sum(_bends(density, point, scales, others, random) for point in points)
        if not np.isfinite(bends).all():
            break
        if np.max(bends) < _LINEAR:
            return np.array(sorted(hyper), np.intp), True
        history.append(float(np.sum(bends)))
        if len(hyper) == _MOST_HYPERPARAMETERS:
            break
        hyper.append(int(others[np.argmax(bends)]))
        others = others[others != hyper[-1]]
    # Otherwise as many as took most of the bend away with them.
    falls = [number for number in range(1, len(history)) if history[number] < 0.6 * history[number - 1]]
    return np.array(sorted(hyper[: max(falls, default=0)]), np.intp), False


def _bends(
    density: Density,
    point: FloatArray,
    scales: FloatArray,
    among: NDArray[np.intp],
    random: np.random.Generator,
) -> FloatArray:
    """For each coordinate, the size of the gradient's mixed second difference along it and a random direction."""
    along = np.zeros((1 + len(among), density.dim))
    along[1 + np.arange(len(among)), among] = scales[among] / 2
    across = np.zeros(density.dim)
    across[among] = scales[among] * random.choice([-0.5, 0.5], len(among))
    changes = _slopes(density, point + across + along, among)[1] - _slopes(density, point + along, among)[1]
    return np.asarray(np.linalg.norm((changes[1:] - changes[0]) * scales[among], axis=1))
