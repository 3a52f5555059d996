"""Weighted regression, by least squares or with a penalty chosen by cross-validation."""

import math

import numpy as np
from scipy.optimize import nnls

from stanlite.evidence.methods.tempering.arrays import held_out
from stanlite.protocols import FloatArray

_PENALTIES = 10.0 ** np.arange(0, -6.1, -0.25)  # Relative to the least that removes every term.
_RIDGE_PENALTIES = 10.0 ** np.arange(3, -9.1, -0.5)
_PATIENCE = 4  # Smaller penalties that are tried after the best so far.


class Regression:
    """The problem in a standard form: columns and response of unit length, and no more rows than needed."""

    def __init__(self, design: FloatArray, values: FloatArray, weights: FloatArray, intercept: bool) -> None:
        weights = weights / weights.sum()
        self._centres = weights @ design if intercept else np.zeros(design.shape[1])
        self._mean = float(weights @ values)
        table = np.column_stack([design - self._centres, values - self._mean]) * np.sqrt(weights)[:, None]
        lengths = np.linalg.norm(table, axis=0)
        lengths[:-1][lengths[:-1] <= 1e-12 * np.abs(self._centres)] = np.inf  # Constant but for rounding.
        table /= np.where(lengths > 0, lengths, 1.0)
        self._units = lengths[-1] / np.where(lengths[:-1] > 0, lengths[:-1], np.inf)
        if len(table) > table.shape[1]:
            table = np.linalg.qr(table, mode="r")
        self._x, self._y = table[:, :-1], table[:, -1]
        self._slopes = self._x.T @ self._y
        self._svd: tuple[FloatArray, FloatArray, FloatArray] | None = None

    def penalties(self, alpha: float) -> FloatArray:
        """The penalties worth trying, largest first."""
        return _PENALTIES * float(np.abs(self._slopes).max()) / alpha if alpha else _RIDGE_PENALTIES

    def solve(self, penalty: float = 0.0, alpha: float = 0.0) -> tuple[float, FloatArray]:
        """The intercept and coefficients under `penalty * (alpha |b|₁ + (1 - alpha) |b|² / 2)`."""
        lasso, ridge = penalty * alpha, penalty * (1 - alpha)
        coefficients = self._units * (self._sparse(lasso, ridge) if lasso else self._dense(ridge))
        return self._mean - float(self._centres @ coefficients), coefficients

    def _dense(self, ridge: float) -> FloatArray:
        left, singular, right = self._svd = self._svd or np.linalg.svd(self._x, full_matrices=False)
        kept = singular > 1e-12 * singular[0]
        gains = singular[kept] / (singular[kept] ** 2 + ridge)
        return np.asarray(right[kept].T @ (gains * (self._y @ left[:, kept])))

    def _sparse(self, lasso: float, ridge: float) -> FloatArray:
        """The lasso's dual is a least-distance problem, which one non-negative regression solves exactly.

        See Lawson and Hanson (1974), chapter 23.
        """
        count = len(self._slopes)
        x = np.vstack([self._x, math.sqrt(ridge) * np.eye(count)]) if ridge else self._x
        bounds = np.concatenate([self._slopes, -self._slopes]) - lasso
        last = np.zeros(len(x) + 1)
        last[-1] = 1.0
        parts = nnls(np.vstack([np.hstack([-x, x]), bounds]), last, maxiter=200 * count)[0]
        return np.asarray((parts[:count] - parts[count:]) / (1 - bounds @ parts))


def cross_validated(
    design: FloatArray, values: FloatArray, weights: FloatArray, intercept: bool, alpha: float, folds: int
) -> tuple[float, FloatArray]:
    """The intercept and coefficients under the penalty that best predicts held-out draws."""
    whole = Regression(design, values, weights, intercept)
    trials = [
        (Regression(design[~out], values[~out], weights[~out], intercept), design[out], out)
        for out in held_out(len(values), folds)
    ]
    penalties, errors = whole.penalties(alpha), list[float]()
    for penalty in penalties:
        errors.append(0.0)
        for trial, rows, out in trials:
            constant, coefficients = trial.solve(penalty, alpha)
            errors[-1] += float(weights[out] @ (values[out] - constant - rows @ coefficients) ** 2)
        if alpha and len(errors) - np.argmin(errors) > 1 + _PATIENCE:
            break
    return whole.solve(penalties[np.argmin(errors)], alpha)
