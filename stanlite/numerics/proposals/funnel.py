"""A proposal for hierarchical posteriors, in which a few coordinates set the scale of the rest.

Given those hyperparameters, the rest are whitened and rotated, and each direction is shifted and scaled by a
quadratic in the hyperparameters. All is fitted by matching gradients, which takes far fewer draws than moments do.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from stanlite.errors import InferenceError
from stanlite.numerics.proposals.elliptical import Pairs, Proposal, fit_proposal
from stanlite.protocols import FloatArray

_MOST_HYPERPARAMETERS = 4
_MOST_NUMBERS = 2_000_000  # In the draws used for fitting.
GOOD_ENOUGH = 0.1  # The variance of the log ratio at which a plain proposal needs no help.
_LEAST_GAIN = 0.03  # In mean log density on held-out draws.
_NEWTON_STEPS = 6


@dataclass(frozen=True, slots=True)
class FunnelProposal:
    """The hyperparameters follow `top`. The others are `(shift + scale * y) @ basis`, where y follows `bottom`."""

    hyper: NDArray[np.intp]
    others: NDArray[np.intp]
    top: Proposal
    bottom: Proposal
    basis: FloatArray
    inverse_basis: FloatArray
    log_volume: float
    shifts: FloatArray  # Coefficients of the features, a column for each direction.
    log_scales: FloatArray

    def log_density(self, points: FloatArray) -> FloatArray:
        thetas, y, log_volumes = self._standardise(points)
        return self.top.log_density(thetas) + self.bottom.log_density(y) - log_volumes

    def pair(self, points: FloatArray) -> Pairs:
        thetas, y, log_volumes = self._standardise(points)
        top, bottom = self.top.pair(thetas), self.bottom.pair(y)
        mirrored = self._place(top.mirrored, bottom.mirrored, top.own + bottom.own)
        return Pairs(points, top.own + bottom.own - log_volumes, *mirrored)

    def draw(self, random: np.random.Generator, count: int) -> Pairs:
        top, bottom = self.top.draw(random, count), self.bottom.draw(random, count)
        own = top.own + bottom.own
        return Pairs(
            *self._place(top.points, bottom.points, own), *self._place(top.mirrored, bottom.mirrored, own)
        )

    def _conditional(self, thetas: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        features = _features(self.top, thetas)
        log_scales = np.clip(features @ self.log_scales, -30.0, 30.0)
        return features @ self.shifts, np.exp(log_scales), log_scales.sum(axis=1) + self.log_volume

    def _standardise(self, points: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        thetas = points[:, self.hyper]
        shifts, scales, log_volumes = self._conditional(thetas)
        return thetas, (points[:, self.others] @ self.inverse_basis - shifts) / scales, log_volumes

    def _place(self, thetas: FloatArray, y: FloatArray, own: FloatArray) -> tuple[FloatArray, FloatArray]:
        shifts, scales, log_volumes = self._conditional(thetas)
        points = np.empty((len(y), len(self.hyper) + len(self.others)))
        points[:, self.hyper], points[:, self.others] = thetas, (shifts + scales * y) @ self.basis
        return points, own - log_volumes


def best_proposal(points: FloatArray, values: FloatArray, gradients: FloatArray) -> Proposal | FunnelProposal:
    """A plain proposal or, where it predicts held-out draws better, a funnel. `values` are log densities."""
    plain, dim = fit_proposal(points, gradients), points.shape[1]
    if (
        dim == 1
        or len(points) < max(400, 3 * dim)
        or (values - plain.log_density(points)).var() < GOOD_ENOUGH
    ):
        return plain
    stride = max(1, len(points) // max(_MOST_NUMBERS // dim, 6 * dim))
    points, gradients = points[::stride], gradients[::stride]
    cut = 3 * len(points) // 4
    try:
        with np.errstate(all="ignore"):
            rival = fit_proposal(points[:cut], gradients[:cut])
            hyper = _choose_hyperparameters(rival, points[:cut], gradients[:cut])
            trial = _fit(hyper, points[:cut], gradients[:cut])
            if (trial.log_density(points[cut:]) - rival.log_density(points[cut:])).mean() > _LEAST_GAIN:
                return _fit(hyper, points, gradients)
    except (InferenceError, np.linalg.LinAlgError):  # The funnel is only an economy.
        pass
    return plain


def _features(top: Proposal, thetas: FloatArray) -> FloatArray:
    return features_of(top.whiten(thetas))


def features_of(u: FloatArray) -> FloatArray:
    """A design matrix: a constant, the whitened hyperparameters `u`, and their products, which level off far out."""
    bounded = 4 * np.tanh(u / 4)
    first, second = np.triu_indices(u.shape[1])
    return np.column_stack([np.ones(len(u)), u, bounded[:, first] * bounded[:, second]])


def _choose_hyperparameters(plain: Proposal, points: FloatArray, gradients: FloatArray) -> NDArray[np.intp]:
    """The coordinates on which the plain fit's errors of scale and of position most depend."""
    z, slopes = plain.whiten(points), plain.whiten_gradients(gradients)
    u = (points - points.mean(axis=0)) / points.std(axis=0)
    of_scale, of_position = np.arcsinh(z**2 - slopes**2), np.arcsinh(z + slopes)
    scores = sum(
        (((cause - cause.mean(axis=0)).T @ errors) ** 2).sum(axis=1)
        for cause, errors in ((u, of_scale), (np.minimum(u**2, 9.0), of_position))
    )
    scores = np.asarray(scores) - np.median(scores)
    ranked = np.argsort(-scores)[: min(_MOST_HYPERPARAMETERS, points.shape[1] - 1)]
    return np.sort(ranked[scores[ranked] >= 0.03 * scores[ranked[0]]])


def _fit(hyper: NDArray[np.intp], points: FloatArray, gradients: FloatArray) -> FunnelProposal:
    others = np.setdiff1d(np.arange(points.shape[1]), hyper)
    top = fit_proposal(points[:, hyper], None)
    features = _features(top, points[:, hyper])
    rest, slopes = points[:, others], gradients[:, others]
    trend = np.linalg.lstsq(features, rest)[0]
    residuals = rest - features @ trend
    whitening = fit_proposal(residuals, slopes)
    basis = whitening.factor.T if whitening.factor.ndim == 2 else np.diag(whitening.factor)
    inverse = whitening.inverse_factor.T if whitening.factor.ndim == 2 else np.diag(whitening.inverse_factor)
    rotation = _principal_axes(features[:, 1 : 1 + len(hyper)], residuals @ inverse, slopes @ basis.T)
    basis, inverse = rotation.T @ basis, inverse @ rotation
    z, slopes = rest @ inverse, slopes @ basis.T
    shifts, log_scales = _match_gradients(features, z, slopes, trend @ inverse)
    scales = np.exp(features @ log_scales)
    bottom = fit_proposal((z - features @ shifts) / scales, slopes * scales)
    return FunnelProposal(
        hyper, others, top, bottom, basis, inverse, whitening.log_volume, shifts, log_scales
    )


def _principal_axes(u: FloatArray, z: FloatArray, slopes: FloatArray) -> FloatArray:
    """The directions that the hyperparameters stretch, taken from the mix of them that stretches least evenly."""
    squares = (z**2).mean(axis=1) + (slopes**2).mean(axis=1)
    stretches = []
    for weights in (u / (1 + squares)[:, None]).T:
        stretch = (z.T * weights) @ z - (slopes.T * weights) @ slopes
        stretches.append((stretch - np.eye(len(stretch)) * stretch.diagonal().mean()).ravel())
    rows = np.array(stretches)
    mix = np.linalg.eigh(rows @ rows.T)[1][:, -1]
    return np.asarray(np.linalg.eigh((mix @ rows).reshape(z.shape[1], -1))[1])


def _match_gradients(
    features: FloatArray, z: FloatArray, slopes: FloatArray, shifts: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Shifts and log scales under which each standardised direction's slope is nearest to minus itself."""
    count = features.shape[1]
    products = (features[:, :, None] * features[:, None, :]).reshape(len(features), -1)

    def newton_step(curvatures: FloatArray, descents: FloatArray) -> FloatArray:
        hessians = (curvatures.T @ products).reshape(-1, count, count) + 1e-6 * np.eye(count)
        return np.asarray(np.linalg.solve(hessians, (descents.T @ features)[..., None])[..., 0].T)

    log_scales, scales = np.zeros_like(shifts), np.ones_like(z)
    for _ in range(_NEWTON_STEPS):
        squares, slope_squares = ((z - features @ shifts) / scales) ** 2, (slopes * scales) ** 2
        log_scales = log_scales + newton_step(2 * (squares + slope_squares), squares - slope_squares)
        scales = np.exp(features @ log_scales)
        shifts = shifts + newton_step(scales**-2, (z - features @ shifts) / scales**2 + slopes)
    return shifts, log_scales
