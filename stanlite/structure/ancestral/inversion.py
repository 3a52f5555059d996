"""Numerical inversion, for many functions at once: of a hand-written density's CDF, and of a transformed variate.

A function takes and gives arrays whose first two axes are the leaves and the draws, and whose last has values to try.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from stanlite.protocols import FloatArray
from stanlite.structure.ancestral.scalar_variates import Random, inside, least_where

Lines = Callable[[FloatArray], FloatArray]
_SCAN = np.sinh(np.linspace(-1, 1, 33) * 8) / np.sinh(8)
_LOG_REACH, _REACH = 300.0, 30.0  # Of the coordinate, which far out is a logarithm.
_ZOOMS, _ZOOM = 40, np.linspace(0, 1, 7)[1:-1]
_LADDER = 4.0 ** np.arange(-22, 6)
_FINE_REACH, FINE_POINTS = 10.0, 2**14
_NEGLIGIBLE = 16.0  # On the log scale.
_POINTS = np.array([-1e12, -1e6, -1e3, -30, -7, -3.1, -1.4, -0.9, -0.55, -0.3, -0.1, -1e-3, -1e-9])


def _at(values: FloatArray, places: Any) -> FloatArray:
    return np.take_along_axis(values, places, -1)


@dataclass(frozen=True, slots=True)
class LineDraws:
    """`error` bounds that of `log_mass`, which is infinite for a density that does not fall off."""

    values: FloatArray
    log_mass: FloatArray
    error: FloatArray


class Densities:
    """Log densities between bounds, on a coordinate that has none. Each grid fans out from the highest point."""

    def __init__(self, function: Lines, low: FloatArray, high: FloatArray) -> None:
        self._function, self._low, self._high = function, low[..., None], high[..., None]
        self._has_low, self._has_high = self._low > -np.inf, self._high < np.inf
        scan = _SCAN * np.where(self._has_low | self._has_high, _LOG_REACH, _REACH)
        heights = self._logs(scan)
        self._mode, self._top = self._summit(scan, heights)
        self._sides = [self._side(sign, scan, heights) for sign in (-1, 1)]

    def _values(self, t: FloatArray) -> tuple[FloatArray, FloatArray]:
        """With the log Jacobian."""
        low, high, is_bounded = self._low, self._high, self._has_low | self._has_high
        if not is_bounded.any():
            return np.sinh(t), np.abs(t) + np.log1p(np.exp(-2 * np.abs(t))) - np.log(2)
        x, slope = np.where(self._has_low, low + np.exp(t), high - np.exp(t)), t
        if (both := self._has_low & self._has_high).any():
            share = special.expit(-np.abs(t))
            x = np.where(both, np.where(t < 0, low + (high - low) * share, high - (high - low) * share), x)
            slope = np.where(both, np.log((high - low) * share * (1 - share)), slope)
        if not is_bounded.all():
            x, slope = np.where(is_bounded, x, np.sinh(t)), np.where(is_bounded, slope, np.log(np.cosh(t)))
        return inside(x, low, high), slope

    def _logs(self, t: FloatArray) -> FloatArray:
        x, slope = self._values(t)
        found = self._function(x) + slope
        return np.where(found < np.inf, found, -np.inf)

    def _summit(self, t: FloatArray, heights: FloatArray) -> tuple[FloatArray, FloatArray]:
        for _ in range(_ZOOMS):
            near = np.clip(heights.argmax(-1)[..., None] + np.arange(-1, 2), 0, t.shape[-1] - 1)
            t, heights = _at(t, near), _at(heights, near)
            is_open = heights[..., 1] - heights.min(-1) > 0.1
            if not (is_open & (t[..., 2] - t[..., 0] > 1e-10)).any():
                break
            new = t[..., :1] + (t[..., 2:] - t[..., :1]) * _ZOOM + 1e-3 * (t[..., 2:] - t[..., 1:2])
            t, heights = np.concatenate([t, new], -1), np.concatenate([heights, self._logs(new)], -1)
            order = t.argsort(-1)
            t, heights = _at(t, order), _at(heights, order)
        best = heights.argmax(-1)[..., None]
        return _at(t, best), _at(heights, best)

    def _side(self, sign: int, scan: FloatArray, scanned: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The distance at which the density has begun to fall, and that beyond which there is no mass."""
        heights = self._logs(self._mode + sign * _LADDER) - self._top
        has_fallen = np.concatenate([heights[..., :-1] < -0.25, np.ones_like(self._top, bool)], -1)
        scale = _LADDER[has_fallen.argmax(-1)][..., None] / 2
        distances = np.concatenate([_LADDER + 0 * scale, sign * (scan - self._mode)], -1)
        logs = np.concatenate([heights, scanned - self._top], -1) + np.log(distances / scale)
        reach = 4 * np.where(logs > -_NEGLIGIBLE, distances, scale).max(-1, keepdims=True)
        return scale, np.where(reach > 3 * _LOG_REACH, np.inf, reach)

    def has_distant_mode(self) -> Any:
        """Whether a fine scan finds mass beyond the grid, which the first scan stepped over."""
        t = np.linspace(-_FINE_REACH, _FINE_REACH, FINE_POINTS) + 0 * self._mode
        is_beyond = (t < self._mode - self._sides[0][1]) | (t > self._mode + self._sides[1][1])
        masses = np.where(is_beyond, np.exp(self._logs(t) - self._top), 0.0) * (t[..., 1:2] - t[..., :1])
        return masses.sum(-1) > 1e-3 * (self._sides[0][0] + self._sides[1][0])[..., 0]

    def draw(self, random: Random, cells: int) -> LineDraws:
        """From the density whose logarithm is linear in each of so many cells on either side."""
        u = np.linspace(0, 1, cells + 1)
        spans = [np.arcsinh(reach / scale) for scale, reach in self._sides]
        masses, rises, sums = [], [], np.zeros((3, *self._top.shape[:2]))
        for sign, (scale, _), span in zip((-1, 1), self._sides, spans, strict=True):
            away = np.sinh(span * u)
            logs = self._logs(self._mode + sign * scale * away) - self._top
            heights = np.exp(logs) * np.hypot(1, away) * scale * span / cells
            for k, step in enumerate((1, 2)):  # Simpson's rule, with all the points and with half of them.
                own = heights[..., ::step]
                sums[k] += step * (own[..., :-1:2] + 4 * own[..., 1::2] + own[..., 2::2]).sum(-1) / 3
            sums[2] += np.abs(np.diff(heights, 4)).max(-1) / 3  # At a jump the two may agree by chance.
            rise = np.log(heights[..., 1:] / heights[..., :-1])
            rise = np.where(np.abs(rise) > 1e-9, rise, 1e-9)
            masses.append(np.maximum(heights[..., 1:], heights[..., :-1]) * special.exprel(-np.abs(rise)))
            rises.append(rise)
        totals = np.cumsum(np.concatenate(masses, -1), -1)
        cell = (totals[..., :-1] < random.random(self._top.shape) * totals[..., -1:]).sum(-1, keepdims=True)
        rise = _at(np.concatenate(rises, -1), cell)
        fall = np.log1p(random.random(rise.shape) * np.expm1(-np.abs(rise))) / -np.abs(rise)
        place, is_right = (cell % cells + np.where(rise < 0, fall, 1 - fall)) / cells, cell >= cells
        left, right = (side[0] * np.sinh(span * place) for side, span in zip(self._sides, spans, strict=True))
        values = self._values(self._mode + np.where(is_right, right, -left))[0][..., 0]
        top = self._top[..., 0]
        log_mass = np.where(np.isinf(spans[0] + spans[1])[..., 0], np.inf, np.log(sums[0]) + top)
        error = (np.abs(sums[0] - sums[1]) + sums[2]) / sums[0] + np.abs(totals[..., -1] / sums[0] - 1) / 10
        return LineDraws(values, np.where(top > -np.inf, log_mass, top), np.where(top > -np.inf, error, 0.0))


class Monotone:
    """Functions that should only rise or only fall between bounds, wherever they are defined."""

    def __init__(self, function: Lines, low: FloatArray, high: FloatArray) -> None:
        self._function, self._low, self._high = function, low, high
        low, high = low[..., None], high[..., None]
        t = np.concatenate([[-np.inf], _POINTS, -_POINTS[::-1] * 1.1, [np.inf]])
        between = np.where(high < np.inf, low + (high - low) * special.expit(t), low + np.exp(t))
        x = np.where(low > -np.inf, between, np.where(high < np.inf, high - np.exp(-t), t))
        values = function(x)
        slack = 1e-9 * np.where(np.isfinite(values), np.abs(values), 0)
        rises = (values > np.fmin.accumulate(values, -1) + slack).any(-1)
        falls = (values < np.fmax.accumulate(values, -1) - slack).any(-1)
        self.is_monotone, self._sign = not (rises & falls).any(), np.where(falls, -1.0, 1.0)
        self._anchor = _at(x, np.isfinite(values + x).argmax(-1)[..., None])[..., 0]
        first, last = (
            np.where(np.isnan(values[..., k]), side * self._sign * np.inf, values[..., k])
            for k, side in ((0, -1), (-1, 1))
        )
        self.range = np.minimum(first, last), np.maximum(first, last)

    def _one(self, x: FloatArray) -> FloatArray:
        return self._function(x[..., None])[..., 0]

    def inverse(self, targets: FloatArray) -> FloatArray:
        """NaN where a target is not reached."""

        def is_past(x: FloatArray) -> Any:
            values = self._one(x)
            return np.where(np.isnan(values), x > self._anchor, self._sign * (values - targets) >= 0)

        x = least_where(is_past, self._low, self._high)
        around = self._function(np.stack([np.nextafter(x, -np.inf), x], -1)) - targets[..., None]
        is_met = (around.prod(-1) <= 0) | (np.abs(around[..., 1]) <= 1e-9 * (1 + np.abs(targets)))
        return np.where(is_met, x, np.nan)


def log_slopes(function: Lines, x: FloatArray) -> FloatArray:
    """By central differences. Where no two steps agree it is NaN."""
    steps = np.abs(x)[..., None] * np.array([1e-3, 1e-4, 1e-5, 1e-6, 1e-7]) + 1e-300
    ahead, behind = x[..., None] + steps, x[..., None] - steps
    logs = np.log(np.abs((function(ahead) - function(behind)) / (ahead - behind)))
    gaps = np.nan_to_num(np.abs(np.diff(logs)), nan=np.inf)
    return np.where(gaps.min(-1) < 1e-5, _at(logs, gaps.argmin(-1)[..., None] + 1)[..., 0], np.nan)
