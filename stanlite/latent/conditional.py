"""The latent field and the predictor given θ: their first three moments, and the density about their means."""

from typing import NamedTuple

import numpy as np

from stanlite.inference.nested_laplace.field.structured import StructuredGiven
from stanlite.latent.posterior import ThetaPosterior
from stanlite.protocols import FloatArray

_STRONGEST = 4.0  # Force on one η, in its standard units. Any more would fling a draw from a steep tail.
_CHUNK = 2**21  # Numbers solved for at a time.


class Moments(NamedTuple):
    """Of the field, then of the predictor, a row for each θ. `shifts` are the most sds from a mode to a mean."""

    means: FloatArray
    variances: FloatArray
    shifts: FloatArray


class Conditional:
    """The normal approximations at some values of θ. A *gap* is the field less its approximate mean."""

    def __init__(self, posterior: ThetaPosterior, thetas: FloatArray) -> None:
        self._field, self._joint, self._thetas = posterior.field, posterior.joint, thetas
        given, self._found = posterior.engine.conditionals(thetas)
        assert isinstance(given, StructuredGiven)
        self._given, self._factors, self._centre = given, self._found.factors, self._found.means
        self._design = self._field.responses.design(given.factors)
        if self._field.sites:
            ((self._sites, self._arguments),), (self._at,) = given.sites, self._found.at.details
            self._responses = np.arange(self._joint.count)[self._joint.observed][self._field.orders[0]]

    def _with_predictor(self, u: FloatArray) -> tuple[FloatArray, FloatArray]:
        factors = self._field.factors
        x = u + self._given.factors[:, factors.means] if factors.has_mean else u
        return x, self._field.responses.at(self._design, u)

    def moments(self) -> Moments:
        """The means are moved from the mode by the third derivatives, to first order."""
        field, subspace, count = self._field, self._field.subspace, len(self._thetas)
        variances, entries = self._factors.covariances()
        entries *= np.where(subspace.rows == subspace.columns, 1.0, 2.0)
        spreads = field.spreads.pull_back(self._design.slopes, np.zeros((count, self._joint.count)), entries)[
            0
        ]
        sizes = field.responses.rows.times(np.square(self._design.slopes), variances)
        spreads, shifts = np.where(spreads > 1e-13 * sizes, spreads, 0.0), np.zeros(count)
        if field.sites:
            shifts = self._shift(spreads[:, None, self._responses])
        return Moments(np.hstack(self._with_predictor(self._centre)), np.hstack([variances, spreads]), shifts)

    def _solved(self, slopes: FloatArray) -> FloatArray:
        """How far the mean moves if the sites' slopes change so."""
        gradient = np.zeros(self._centre.shape)
        self._sites.add_gradient(self._arguments, slopes, gradient)
        return self._factors.solve(gradient)

    def _shift(self, spreads: FloatArray) -> FloatArray:
        sites, arguments, ones = self._sites, self._arguments, np.ones(spreads.shape)
        self._thirds = sites.pullback(arguments, self._at.eta, 0 * ones, -ones)[0]
        push = self._thirds * spreads / 2
        shifts = np.abs(sites.moved(arguments, self._solved(push))) / np.sqrt(
            np.where(spreads > 0, spreads, np.inf)
        )
        self._push = push / np.maximum(shifts, 1)  # The expansion overshoots beyond a standard deviation.
        shift = self._solved(self._push)
        self._moved, self._spreads, self._centre = (
            sites.moved(arguments, shift),
            spreads,
            self._found.at.x + shift,
        )
        return np.asarray(shifts.max(axis=(1, 2)))

    def third_cumulants(self, groups: int, random: np.random.Generator) -> FloatArray:
        """After `moments`, at one θ: to first order, the sum over sites of f‴ times the cube of a covariance with η.

        That takes a solve for each site. With more sites than `groups`, distant ones share a solve, each with a
        random cube root of unity, so that only their own cubes are left on average.
        """
        sites, rows = self._sites, self._field.responses.rows
        count, total = sites.count, np.zeros(self._joint.size + self._joint.count)
        roots = np.cbrt(self._thirds[0, 0]) * np.exp(2j * np.pi / 3 * random.integers(3, size=count))
        for some in np.array_split(
            np.arange(min(groups, count)), min(groups, count) * len(total) // _CHUNK + 1
        ):
            slopes = np.where(np.arange(count) % groups == some[:, None], roots, 0.0)
            gradients = np.zeros((2 * len(some), self._joint.size))
            sites.add_gradient(self._arguments, np.vstack([slopes.real, slopes.imag]), gradients)
            solved = self._factors.solve(gradients[None])[0]
            real, imaginary = np.split(np.hstack([solved, rows.times(self._design.slopes, solved)]), 2)
            total += (real * (np.square(real) - 3 * np.square(imaginary))).sum(axis=0)
        return total

    # What follows is for one θ, and a row for each of many gaps.

    def noise(self, random: np.random.Generator, count: int) -> FloatArray:
        return np.asarray(self._factors.draws(random, count)[0])

    def _sites_at(self, gaps: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """How far the gaps move each site's predictor, and its value and slope there."""
        seen = self._sites.moved(self._arguments, gaps)
        many = self._arguments.take(np.zeros(len(gaps), int))
        there = self._sites.derivatives(many, self._at.eta + self._moved + seen)[0]
        return seen, there.values, there.slopes

    def log_ratio_and_force(self, gaps: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """After `moments`: the log of the posterior over its approximation, up to a constant; its gradient, kept
        within bounds; and the covariance times that.
        """
        (seen, values, slopes), (weights,) = self._sites_at(gaps), self._found.at.weights
        t, bound = self._moved + seen, _STRONGEST / np.sqrt(self._spreads)
        ratios = values.sum(axis=1) + (t * (t * weights / 2 - self._at.slopes) - seen * self._push).sum(
            axis=(1, 2)
        )
        left, force = slopes - self._at.slopes + t * weights - self._push, np.zeros(gaps.shape)
        self._sites.add_gradient(
            self._arguments, np.where(np.isfinite(left), left.clip(-bound, bound), 0.0), force
        )
        return np.where(np.isnan(ratios), -np.inf, ratios), force, self._factors.solve(force[None])[0]

    def values(self, gaps: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The field, the predictor and each observed response's log density."""
        joint, (x, eta) = self._joint, self._with_predictor(self._centre + gaps)
        likelihood, own = joint.likelihood, self._thetas[0, joint.likelihood_place]
        if (weights := likelihood._weights_if_normal()) is None:
            table = self._sites_at(gaps)[1][:, np.argsort(self._field.orders[0])]
        else:
            table = -likelihood._shared(own)[0] * weights * np.square(joint.y - eta[:, joint.observed]) / 2
        return x, eta, table + likelihood._constants_at(own)
