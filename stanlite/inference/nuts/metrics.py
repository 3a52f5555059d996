"""Inverse metrics from posterior draws and the gradients there."""

import contextlib

import numpy as np

from stanlite.inference.nuts.chain import regularised_spread
from stanlite.numerics.proposals.elliptical import score_matched
from stanlite.protocols import FloatArray
from stanlite.results.chains import ChainDraws, Windows

# Gradients show the scales at once, so little time need be spent on a poor metric.
GRADIENT_WINDOWS = Windows(first=10, metric=15, last=50)


def _dense_from_gradients(window: ChainDraws) -> FloatArray | None:
    """A dense inverse metric by score matching, or None while the draws are too few."""
    assert window.gradients is not None
    if window.points.shape[1] < len(window) / 3:
        with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            covariance = score_matched(window.points, window.gradients)[1]
            if np.isfinite(np.linalg.cholesky(covariance)).all():
                return covariance
    return None


def diagonal_from_gradients(window: ChainDraws) -> FloatArray:
    """As nutpie has it: each coordinate's standard deviation over that of its slope."""
    assert window.gradients is not None
    fallback = regularised_spread(window, window.points[0])
    with np.errstate(all="ignore"):
        variances = window.points.std(axis=0) / window.gradients.std(axis=0)
    # Where the slope hardly changes, as in an exponential tail, the ratio says nothing of the scale.
    return np.where(variances > 0, np.minimum(variances, 100 * fallback), fallback)


def metric_from_gradients(window: ChainDraws, current: FloatArray) -> FloatArray:
    """An inverse metric from draws and gradients: diagonal or dense, as `current` is."""
    if current.ndim == 1:
        return diagonal_from_gradients(window)
    dense = _dense_from_gradients(window) if len(current) > 1 else None
    return np.diag(diagonal_from_gradients(window)) if dense is None else dense
