"""A proposal for coordinates with polynomial tails, which hold mass far beyond any chain's reach.

Those go through asinh, which leaves exponential tails, and another proposal is fitted to the result.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from stanlite.numerics.logs import forgiving_terms
from stanlite.numerics.proposals.elliptical import Pairs, fit_proposal
from stanlite.numerics.proposals.skewed import SkewedProposal, fit_skewed
from stanlite.protocols import Density, FloatArray

# The central 99% over the central half: 3.8 for a normal, 6.6 for a double exponential, 7.6 for a t with 3 degrees.
_HEAVY = 7.5
_LOWEST_TAIL, _STEEPEST_TAIL = -15.0, 32.0  # In log density: at 100 widths, and from there to a million.


@dataclass(frozen=True, slots=True)
class Compression:
    heavy: NDArray[np.intp]
    centres: FloatArray
    scales: FloatArray

    def applied(self, points: FloatArray) -> FloatArray:
        result = points.copy()
        result[:, self.heavy] = np.arcsinh((points[:, self.heavy] - self.centres) / self.scales)
        return result

    def undone(self, rows: FloatArray, own: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Compressed rows with their log densities, as points with theirs."""
        points, values = rows.copy(), np.clip(rows[:, self.heavy], -600.0, 600.0)
        points[:, self.heavy] = self.centres + self.scales * np.sinh(values)
        return points, own - np.log(self.scales * np.cosh(values)).sum(axis=1)


@dataclass(frozen=True, slots=True)
class HeavyTailedProposal:
    compression: Compression
    inner: SkewedProposal

    def pair(self, points: FloatArray) -> Pairs:
        return self._undone(self.inner.pair(self.compression.applied(points)))._replace(points=points)

    def draw(self, random: np.random.Generator, count: int) -> Pairs:
        return self._undone(self.inner.draw(random, count))

    def _undone(self, pairs: Pairs) -> Pairs:
        undone = self.compression.undone
        return Pairs(*undone(pairs.points, pairs.own), *undone(pairs.mirrored, pairs.own_at_mirrored))


def fit_heavy_tailed(points: FloatArray, gradients: FloatArray) -> HeavyTailedProposal | None:
    """A proposal that compresses the coordinates with polynomial tails, or None if there are none."""
    lowest, low, middle, high, highest = np.quantile(points, [0.005, 0.25, 0.5, 0.75, 0.995], axis=0)
    if not len(heavy := np.flatnonzero(highest - lowest > _HEAVY * (high - low))):
        return None
    compression = Compression(heavy, middle[heavy], (high - low)[heavy] / 2)
    rows, slopes = compression.applied(points), gradients.copy()
    slopes[:, heavy] = gradients[:, heavy] * compression.scales * np.cosh(rows[:, heavy]) + np.tanh(
        rows[:, heavy]
    )
    return HeavyTailedProposal(compression, fit_skewed(fit_proposal(rows, slopes), rows, slopes))


def has_polynomial_tail(density: Density, centre: FloatArray, widths: FloatArray) -> bool:
    """Whether, along some axis, the density falls about as slowly as a Cauchy's, from a height that matters."""
    offsets = np.multiply.outer([100.0, -100.0, 1e6, -1e6], np.diag(widths)).reshape(-1, len(centre))
    values = forgiving_terms(density, np.vstack([centre, centre + offsets]))[0][:, 0]
    far, farther = np.split(values[1:] - values[0], 2)
    with np.errstate(invalid="ignore"):
        return bool(((far > _LOWEST_TAIL) & (far - farther < _STEEPEST_TAIL)).any())
