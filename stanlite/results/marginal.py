"""A density of one quantity, known at points."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from stanlite.calls import checked_call
from stanlite.errors import DataError, UsageError
from stanlite.numerics import options
from stanlite.numerics.arrays import finite_reals, require_each
from stanlite.protocols import FloatArray

PERCENTILES = (2.5, 50, 97.5)
_FINE_POINTS = 4000


def probabilities(what: str, given: Any, whole: float = 1.0) -> FloatArray:
    values = finite_reals(what, given)
    if not ((values >= 0) & (values <= whole)).all():
        raise UsageError(f"{what} must be from 0 to {whole:g}, not {given!r}")
    return values / whole


def summary_columns(percentiles: Sequence[float]) -> tuple[list[str], FloatArray]:
    levels = np.ravel(probabilities("`percentiles`", percentiles, 100))
    return ["Mean", "StdDev", *(f"{100 * level:g}%" for level in levels)], levels


class Marginal:
    """`density` at the ascending points `x`, normalised. Its logarithm is a spline between them; outside it is 0."""

    @checked_call
    def __init__(self, x: Any, density: Any) -> None:
        from scipy import integrate  # Slow to import, and `load` imports this module for any result.

        self.x, self.density = finite_reals("`x`", x), finite_reals("`density`", density)
        if self.x.ndim != 1 or self.x.shape != self.density.shape or len(self.x) < 2:
            raise DataError("`x` and `density` must be vectors of one length, which is at least 2")
        require_each("`x`", self.x, np.append(True, np.diff(self.x) > 0), "ascending")
        require_each("`density`", self.density, self.density >= 0, "at least 0")
        if not self.density.any():
            raise DataError("`density` is zero everywhere")
        parts = max(_FINE_POINTS // (len(self.x) - 1), 1)
        self._x = np.unique(
            np.interp(np.arange(parts * (len(self.x) - 1) + 1) / parts, np.arange(len(self.x)), self.x)
        )
        fine = self._interpolated(self._x)
        cumulative = integrate.cumulative_trapezoid(fine, self._x, initial=0)
        self.density, self._density, self._cdf = (
            each / cumulative[-1] for each in (self.density, fine, cumulative)
        )

    def _interpolated(self, points: FloatArray) -> FloatArray:
        from scipy import interpolate

        x, points = ((each - self.x[0]) / np.ptp(self.x) for each in (self.x, points))
        if not (np.diff(x) > 0).all():
            x, points = self.x, self.x[0] + points * np.ptp(self.x)
        if not self.density.all():
            return np.asarray(np.maximum(interpolate.PchipInterpolator(x, self.density)(points), 0.0))
        logs = np.log(self.density)
        spline, middles = interpolate.CubicSpline(x, logs), (x[1:] + x[:-1]) / 2
        # A spline swings where the points cannot resolve a bend; there a monotone curve takes over.
        bulges = np.abs(spline(middles) - (logs[1:] + logs[:-1]) / 2)
        is_wild = bulges.max() > 0.75 and np.ptp(spline(x, 2)) > 1e-6 * np.abs(spline(x, 2)).max()
        return np.asarray(np.exp((interpolate.PchipInterpolator(x, logs) if is_wild else spline)(points)))

    def __repr__(self) -> str:
        return f"<Marginal with mean {self.mean:.4g} and standard deviation {self.sd:.4g}>"

    def expect(self, function: Callable[[FloatArray], Any]) -> float:
        """The mean of `function`, which takes an array."""
        return float(np.trapezoid(_applied(function, self._x) * self._density, self._x))

    @cached_property
    def mean(self) -> float:
        return self.expect(lambda x: x)

    @cached_property
    def sd(self) -> float:
        return float(np.sqrt(self.expect(lambda x: (x - self.mean) ** 2)))

    @property
    def mode(self) -> float:
        return float(self._x[self._density.argmax()])

    def pdf(self, x: Any) -> Any:
        """The density at `x`, which is a number or an array."""
        return np.interp(x, self._x, self._density, left=0.0, right=0.0)

    def cdf(self, x: Any) -> Any:
        """The probability of at most `x`, which is a number or an array."""
        return np.interp(x, self._x, self._cdf)

    def quantile(self, probability: Any) -> Any:
        """The value below which lies `probability`, which is a number or an array from 0 to 1."""
        return np.interp(probabilities("`probability`", probability), self._cdf, self._x)

    def interval(self, probability: float = 0.95) -> tuple[float, float]:
        """The two ends of the shortest interval that holds this `probability`."""
        level = options.positive_number("probability", probability, below=1)
        starts = np.linspace(0, 1 - level, _FINE_POINTS)
        lows, highs = self.quantile(starts), self.quantile(np.minimum(starts + level, 1))
        shortest = np.argmin(highs - lows)
        return float(lows[shortest]), float(highs[shortest])

    def summary(self, percentiles: Sequence[float] = PERCENTILES) -> Any:
        """A pandas series of the mean, the standard deviation and the `percentiles`, which are from 0 to 100."""
        import pandas

        names, levels = summary_columns(percentiles)
        return pandas.Series([self.mean, self.sd, *self.quantile(levels)], names)

    def sample(self, count: int, seed: int | None = None) -> FloatArray:
        """An array of `count` independent draws, which `seed` fixes."""
        random = np.random.default_rng(options.seed_or_random(seed))
        return np.asarray(self.quantile(random.random(options.whole_number("count", count, 0))))

    def smooth(self, points: int = 1024) -> "Marginal":
        """The same marginal, interpolated at this many `points`, which are spaced as the present ones are."""
        places = np.linspace(0, len(self.x) - 1, options.whole_number("points", points, 2))
        x = np.unique(np.interp(places, np.arange(len(self.x)), self.x))
        return Marginal(x, self._interpolated(x))

    def transform(self, function: Callable[[FloatArray], Any]) -> "Marginal":
        """The marginal of `function` of this quantity. It takes an array, and must rise or fall throughout."""
        source = self if len(self.x) >= 500 else self.smooth(500)
        x, y = source.x, _applied(function, source.x)
        sign, nudges = np.sign(y[-1] - y[0]), np.gradient(x) / 100
        if not sign or (sign * np.diff(y) < 0).any():
            raise UsageError(
                "`function` must rise or fall throughout the marginal", hint="use `expect` or `sample`"
            )
        above, below = np.minimum(x + nudges, x[-1]), np.maximum(x - nudges, x[0])
        slopes = sign * (_applied(function, above) - _applied(function, below)) / (above - below)
        kept = (slopes > 0) & np.append(True, np.diff(y) != 0)
        if np.trapezoid(source.density * ~kept, x) > 1e-3:
            raise UsageError("`function` is flat, or rounds to a constant, where the marginal has mass")
        order = slice(None, None, int(sign))
        return Marginal(y[kept][order], (source.density[kept] / slopes[kept])[order])


def _applied(function: Callable[[FloatArray], Any], x: FloatArray) -> FloatArray:
    if not callable(function):
        raise UsageError(f"`function` must be callable, not {function!r}")
    with np.errstate(all="ignore"):
        try:
            values = np.broadcast_to(np.asarray(function(x.copy()), float), x.shape)
        except (TypeError, ValueError):  # One for single numbers, such as `math.exp`.
            try:
                values = np.array([function(each) for each in x], float).reshape(x.shape)
            except (ArithmeticError, TypeError, ValueError) as error:
                raise UsageError(f"`function` failed on the marginal's points: {error}") from error
    if not np.isfinite(values).all():
        raise UsageError(
            f"`function` is not finite at {x[np.isfinite(values).argmin()]:g}, inside the marginal"
        )
    return values
