"""A density as a function of its latent coordinates, given the others."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from stanlite.evidence.methods.inla.bases import TreeBasis
from stanlite.protocols import POSTERIOR, Density, FloatArray, Weights

_LINEAR = 1e-7  # A gradient that bends by a smaller share than this is that of a normal.


class Field:
    """`bases` change the variables of some of the latent coordinates."""

    def __init__(
        self, density: Density, is_latent: NDArray[np.bool_], bases: Sequence["TreeBasis"] = ()
    ) -> None:
        self.density, self.is_latent, self.bases = density, is_latent, tuple(bases)
        self.latent, self.hyper = np.flatnonzero(is_latent), np.flatnonzero(~is_latent)
        self.size = len(self.latent)
        edges = [0, *(np.flatnonzero(np.diff(self.latent) > 1) + 1), self.size]
        self._runs = [  # Slices copy far faster than indexes do.
            (slice(a, b), slice(self.latent[a], self.latent[b - 1] + 1)) for a, b in pairwise(edges)
        ]
        self._log_volume = sum(basis.log_volume for basis in bases)

    def at(
        self, thetas: FloatArray, x: FloatArray, weights: Weights = POSTERIOR
    ) -> tuple[FloatArray, FloatArray]:
        """Log densities, which are -inf where there is none, and their gradients in x.

        `thetas` has a row for each index of x's first axis, and x has one or two axes before the coordinates'.
        """
        points = np.empty((*x.shape[:-1], self.density.dim))
        points[..., self.hyper] = thetas if x.ndim == 2 else thetas[:, None]
        for own, among_all in self._runs:
            points[..., among_all] = x[..., own]
        for basis in self.bases:
            points[..., basis.positions] = basis.coordinates(points[..., basis.positions])
        rows = points.reshape(-1, self.density.dim)
        unusable = ~np.isfinite(rows.sum(axis=1))
        rows[unusable] = 0.0
        terms, gradients = self.density.terms_and_gradients(rows, weights)
        for basis in self.bases:
            gradients[:, basis.positions] = basis.pulled_back(gradients[:, basis.positions])
        parts = [gradients[:, among_all] for _, among_all in self._runs]
        slopes = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
        unusable |= ~np.isfinite(terms[:, 0] + slopes.sum(axis=1))
        slopes[unusable] = np.nan
        values = np.where(unusable, -np.inf, terms[:, 0] + self._log_volume)
        return values.reshape(x.shape[:-1]), slopes.reshape(x.shape)

    def bent(
        self,
        theta: FloatArray,
        x: FloatArray,
        scales: FloatArray,
        weights: Weights,
        random: np.random.Generator,
    ) -> NDArray[np.bool_]:
        """The coordinates whose gradient is not linear, by second differences at several distances from x."""
        a, b = random.standard_normal((2, 6, self.size)) * scales * np.geomspace(0.1, 30, 6)[:, None]
        corners = x + np.stack([a + b, a - b, b - a, -a - b], axis=1)
        slopes = self.at(np.tile(theta, (6, 1)), corners, weights)[1] * scales
        bends = np.abs(slopes[:, 0] + slopes[:, 3] - slopes[:, 1] - slopes[:, 2])
        sizes = np.abs(slopes).sum(axis=1)
        return np.asarray((bends > _LINEAR * (sizes + sizes.mean(axis=1, keepdims=True))).any(axis=0))
