"""Many integrals in one dimension at once, by adaptive Clenshaw-Curtis quadrature on the log scale."""

from collections.abc import Callable

import numpy as np

from stanlite.protocols import FloatArray

# Takes and gives arrays with a row for each integral. NaN counts as a density of zero.
LogIntegrand = Callable[[FloatArray], FloatArray]
EVALUATIONS = 2_500  # About as many as one integral takes.

_NODES = (1 - np.cos(np.arange(9) * np.pi / 8)) / 2
_POWERS = np.arange(9)
_FINE = np.linalg.solve(_NODES ** _POWERS[:, None], 1 / (_POWERS + 1))
_COARSE = np.linalg.solve(_NODES[::2] ** _POWERS[:5, None], 1 / (_POWERS[:5] + 1))
_REACH = 100.0  # Of the variable of integration, which is a logarithm far out.
_SCAN = np.sinh(np.linspace(-1, 1, 81) * 7) / np.sinh(7)
_WIDTHS = 4.0 ** -np.arange(13)
_PEAKS, _SPLITS, _ROUNDS, _TOLERANCE = 3, 8, 24, 1e-8
_LEAST_DECAY = 1e-4


def log_line_integrals(
    function: LogIntegrand, low: FloatArray, high: FloatArray, centre: FloatArray
) -> FloatArray:
    """The log integral of exp(`function`) from `low` to `high`, which may be infinite.

    An unbounded line is searched outward from `centre`. The result is infinite where the integrand does not fall
    off, and NaN where it is nowhere positive or the rule does not settle.
    """
    with np.errstate(all="ignore"):
        return _Lines(function, low[:, None], high[:, None], centre[:, None]).integrate()


class _Lines:
    def __init__(self, function: LogIntegrand, low: FloatArray, high: FloatArray, centre: FloatArray) -> None:
        self._function, self._low, self._high, self._centre = function, low, high, centre
        self._has_low, self._has_high = low > -np.inf, high < np.inf
        self._both = self._has_low & self._has_high
        unit = np.where(self._both, high - low, 1.0)
        # Nearer to a bound than this, a point would round onto it.
        near = [np.clip(np.log(np.abs(end) / unit) - 24, -_REACH, -8) for end in (low, high)]
        self._first = np.where(self._has_low, near[0], np.where(self._has_high, near[1], -_REACH))
        self._last = np.where(self._both, -near[1], _REACH)

    def _at(self, t: FloatArray) -> FloatArray:
        low, high, share = self._low, self._high, 1 / (1 + np.exp(np.abs(t)))
        inside = np.where(t < 0, low + (high - low) * share, high - (high - low) * share)
        outward = np.where(self._has_low, low + np.exp(t), high - np.exp(t))
        is_bounded = self._has_low | self._has_high
        x = np.where(self._both, inside, np.where(is_bounded, outward, self._centre + np.sinh(t)))
        slope = np.where(is_bounded, t, np.log(np.cosh(t)))
        found = self._function(x) + np.where(self._both, np.log((high - low) * share * (1 - share)), slope)
        return np.where(np.isnan(found), -np.inf, found)

    def _peaks(self, t: FloatArray, values: FloatArray) -> FloatArray:
        """The highest local maxima of a scan, each refined."""
        padded = np.pad(values, ((0, 0), (1, 1)), constant_values=-np.inf)
        heights = np.where((values >= padded[:, :-2]) & (values > padded[:, 2:]), values, -np.inf)
        best = np.argsort(-heights, 1)[:, :_PEAKS]
        left, right = (np.take_along_axis(t, np.clip(best + step, 0, t.shape[1] - 1), 1) for step in (-1, 1))
        peak = np.take_along_axis(t, best, 1)
        for _ in range(12):
            quarters = np.linspace(0, 1, 5)
            sides = [a[..., None] + (b - a)[..., None] * quarters for a, b in ((left, peak), (peak, right))]
            grid = np.concatenate([sides[0], sides[1][..., 1:]], 2)
            top = self._at(grid.reshape(len(t), -1)).reshape(grid.shape).argmax(2)[..., None]
            left, peak, right = (
                np.take_along_axis(grid, np.clip(top + k, 0, 8), 2)[..., 0] for k in (-1, 0, 1)
            )
        return peak

    def _rules(
        self, starts: FloatArray, widths: FloatArray, top: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        t = starts[..., None] + widths[..., None] * _NODES
        values = np.exp(self._at(t.reshape(len(t), -1)) - top).reshape(t.shape)
        fine = widths * (values @ _FINE)
        return fine, np.abs(fine - widths * (values[..., ::2] @ _COARSE))

    def integrate(self) -> FloatArray:
        first, last = self._first, self._last
        scan = np.where(_SCAN < 0, -_SCAN * first, _SCAN * last)
        peaks = self._peaks(scan, self._at(scan))
        around = (peaks[..., None] + np.concatenate([_WIDTHS, -_WIDTHS])).reshape(len(scan), -1)
        cuts = np.sort(np.clip(np.hstack([scan[:, ::2], around]), first, last), 1)
        heights = self._at(np.hstack([first, last, first + 1, last - 1, peaks]))
        top = heights.max(1, keepdims=True)
        starts, widths = cuts[:, :-1], np.diff(cuts)
        masses, errors = self._rules(starts, widths, top)
        for _ in range(_ROUNDS):
            if not (errors.sum(1) > _TOLERANCE * masses.sum(1)).any():
                break
            worst = np.argsort(-errors, 1)[:, :_SPLITS]
            quarter = np.repeat(np.take_along_axis(widths, worst, 1), 4, 1) / 4
            begun = np.repeat(np.take_along_axis(starts, worst, 1), 4, 1) + quarter * (
                np.arange(4 * _SPLITS) % 4
            )
            for table in (masses, errors):
                np.put_along_axis(table, worst, 0.0, 1)
            more = (begun, quarter, *self._rules(begun, quarter, top))
            starts, widths, masses, errors = map(
                np.hstack, zip((starts, widths, masses, errors), more, strict=True)
            )
        # Past the ends a power law is an exponential in the variable of integration.
        ends, decay = heights[:, :2], heights[:, 2:4] - heights[:, :2]
        tails = np.where(
            ends > -np.inf, np.where(decay > _LEAST_DECAY, np.exp(ends - top) / decay, np.inf), 0
        ).sum(1)
        tails[(np.abs(peaks[:, 0]) > 0.9 * _REACH) & (top[:, 0] > -np.inf) & (decay.min(1) > 0.5)] = np.inf
        found = np.log(masses.sum(1) + tails) + top[:, 0]
        is_settled = errors.sum(1) <= 1e-5 * masses.sum(1)
        return np.where(np.isinf(tails) | (top[:, 0] == np.inf), np.inf, np.where(is_settled, found, np.nan))
