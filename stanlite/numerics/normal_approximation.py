"""A mode, and the normal distribution that has its curvature."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from stanlite.errors import UsageError
from stanlite.numerics.optimiser.objective import Objective, axis_scales
from stanlite.numerics.optimiser.single import maximise
from stanlite.protocols import FloatArray

_ROUNDS = 8


class Normal(NamedTuple):
    """The covariance is `factor @ factor.T`."""

    mean: FloatArray
    factor: FloatArray

    @property
    def covariance(self) -> FloatArray:
        return self.factor @ self.factor.T

    @property
    def log_normaliser(self) -> float:
        return 0.5 * len(self.mean) * math.log(2 * math.pi) + float(np.linalg.slogdet(self.factor)[1])

    def at(self, standard: FloatArray) -> FloatArray:
        return self.mean + standard @ self.factor.T

    def standardise(self, points: FloatArray) -> FloatArray:
        return np.linalg.solve(self.factor, (points - self.mean).T).T.astype(float)

    def moved(self, shift: FloatArray, values: FloatArray, vectors: FloatArray) -> "Normal":
        """The normal with mean `shift` and this eigendecomposition of the covariance, all in standard units."""
        # A triangular factor keeps the axes of a grid still from one iteration to the next.
        return Normal(self.at(shift), self.factor @ triangular_root((vectors * np.sqrt(values)).T))


def triangular_root(rows: FloatArray) -> FloatArray:
    """The Cholesky factor of `rows.T @ rows`, without the loss of accuracy in forming that."""
    upper = np.asarray(np.linalg.qr(rows, mode="r"))
    return np.where(upper.diagonal() < 0, -upper.T, upper.T)


def covariance_factor(name: str, covariance: ArrayLike, dim: int) -> FloatArray:
    """The Cholesky factor of one variance, a variance for each coordinate, or a matrix."""
    try:
        matrix = np.array(covariance, float)
        matrix = matrix * np.eye(dim) if matrix.shape in ((), (dim,)) else matrix
        if matrix.shape == (dim, dim) and np.isfinite(matrix).all() and np.allclose(matrix, matrix.T):
            return np.linalg.cholesky(matrix).astype(float)
    except (TypeError, ValueError):  # A failed factorisation is the latter.
        pass
    raise UsageError(f"`{name}` must be 1 or {dim} positive numbers, or a {dim} by {dim} covariance")


def normal_at_mode(objective: Objective, start: FloatArray) -> Normal | None:
    """Laplace's approximation at the mode uphill of `start`, which Newton's method refines.

    None if there is no mode, or it is flat in some direction.
    """
    mode, _, _, converged = maximise(objective, start)
    if not converged:
        return None
    normal = Normal(mode, np.diag(axis_scales(objective, mode)))
    for _ in range(_ROUNDS):
        with np.errstate(all="ignore"):
            slope, curvature = _derivatives(objective, normal)
        if not (np.isfinite(slope).all() and np.isfinite(curvature).all()):
            return None
        values, vectors = np.linalg.eigh(curvature)
        variances = 1 / np.maximum(values, 1e-6)
        step = vectors @ (variances * (slope @ vectors))
        here, there = objective.values(normal.at(np.stack([0 * step, step])))
        step *= there >= here
        normal = normal.moved(step, variances, vectors)
        if np.abs(values - 1).max() < 0.01 and np.abs(step).max() < 1e-4:
            return normal
    return None


def with_exact_curvature(objective: Objective, normal: Normal) -> Normal:
    """What `normal_at_mode` gave, with the objective's own Hessian if it has one.

    That search takes differences, which show a kink where a Hessian does not. They stand if the two disagree.
    """
    if objective.hessian_products is None:
        return normal
    curvature = -objective.hessian_products(normal.mean, normal.factor.T) @ normal.factor
    if not np.isfinite(curvature).all():
        return normal
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    return normal.moved(0 * values, 1 / values, vectors) if np.abs(values - 1).max() < 0.01 else normal


def _derivatives(objective: Objective, normal: Normal) -> tuple[FloatArray, FloatArray]:
    """The gradient and minus the Hessian in standard units, by central differences."""
    axes = np.eye(len(normal.mean))
    if (both := objective.values_and_gradients) is not None:
        step, slope = 1e-3, both(normal.mean[None])[1]
        ahead, behind = (both(normal.at(sign * step * axes))[1] for sign in (1, -1))
        curvature = (behind - ahead) @ normal.factor / (2 * step)
        return slope[0] @ normal.factor, (curvature + curvature.T) / 2
    height = objective.values(normal.mean[None])[0]
    step = min(0.3, 2e-3 * (1 + abs(height)) ** 0.25)  # Balances rounding against truncation.

    def both_ways(directions: FloatArray) -> list[FloatArray]:
        return [objective.values(normal.at(sign * step * directions)) - height for sign in (1, -1)]

    ahead, behind = both_ways(axes)
    own = -(ahead + behind) / step**2
    curvature = np.diag(own)
    for i in range(1, len(axes)):
        together = -np.add(*both_ways(axes[:i] + axes[i])) / step**2
        curvature[i, :i] = curvature[:i, i] = (together - own[:i] - own[i]) / 2
    return (ahead - behind) / (2 * step), curvature
