"""Whether a translation differs from the reference at a point, or is only rounded there.

Rounding makes the difference jagged: it changes by its own size between points that lie close together.
A mistake makes it smooth, or gives it one step.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import numpy as np

from stanlite.numerics.columns import bracketed, scalar_columns, some_of_each
from stanlite.protocols import FloatArray
from stanlite.validation.references import Reference
from stanlite.validation.tolerances import EXACT, HOPELESS, NOISE_MARGIN, SINGLE
from stanlite.validation.translations import Translation

_STEPS, _NEIGHBOURS = (5e-3, 1e-3, 3e-2, 1e-4, 1e-5, 1e-6), 11  # For the measure of noise.
_VISIBLE = 0.01  # A difference in the log density, by which rounding is on its way to losing every digit.
# How far the log density must have fallen for underflow to be possible: a little short of log(tiny).
_SINGLE_DEPTH, _DOUBLE_DEPTH = 70.0, 600.0
_MOST_HALVINGS, _MOST_SHOWN = 60, 8


class Verdict(Enum):
    AGREES = auto()
    ROUNDED = auto()  # One side has too few digits left for a comparison.
    DIFFERS = auto()


@dataclass(frozen=True, slots=True)
class Evaluation:
    """Both log densities at an unconstrained point. Where the translation raised `error`, its value is NaN."""

    point: FloatArray
    values: dict[str, Any] | None
    translated: float
    reference: float
    error: Exception | None

    @property
    def difference(self) -> float:
        return self.translated - self.reference

    @property
    def scalars(self) -> dict[str, float]:
        columns = scalar_columns({name: _as_draw(value) for name, value in (self.values or {}).items()})
        return {bracketed(label): float(column[0]) for label, column in columns.items()}

    def described(self, centre: "Evaluation | None" = None) -> str:
        """The parameters' values, or only those that are not as at `centre`."""
        scalars, usual = self.scalars, centre.scalars if centre else {}
        moved = [label for label, value in scalars.items() if value != usual.get(label)] or list(scalars)
        shown = [f"{label} = {scalars[label]:.6g}" for label in some_of_each(moved, _MOST_SHOWN)]
        shown += ["..."] * (len(moved) > _MOST_SHOWN)
        return ", ".join(shown) + " (the rest as in a posterior draw)" * (len(moved) < len(scalars))


def _as_draw(value: Any) -> Any:
    return tuple(map(_as_draw, value)) if isinstance(value, tuple) else np.asarray(value)[None]


def gap(base: Evaluation, other: Evaluation) -> float:
    """How far the difference is from that at `base`: 0 if neither side is finite, and infinite if one is."""
    finite = math.isfinite(other.translated) + math.isfinite(other.reference)
    return (0.0, math.inf, abs(other.difference - base.difference))[finite]


def scale(*evaluations: Evaluation) -> float:
    """What a relative difference is relative to."""
    return max([1.0, *(abs(each.reference) for each in evaluations if math.isfinite(each.reference))])


class Differences:
    """`spread` has the posterior's standard deviations, and `relative` is the least relative tolerance."""

    def __init__(
        self, translation: Translation, reference: Reference, spread: FloatArray, relative: float
    ) -> None:
        self._translation, self.reference, self._spread = translation, reference, spread
        self.relative, self.precision, self._noise_floor = relative, "float64", 0.0

    def at(self, points: FloatArray) -> list[Evaluation]:
        """Failed arithmetic in the translation is a NaN, and so is any exception where the program rejects."""
        evaluations = []
        references = self.reference.log_densities(points).tolist()
        for point, values, reference in zip(points, self.reference.values(points), references, strict=True):
            translated, error = (math.nan, None) if values is None else self._translation(values)
            evaluations.append(Evaluation(point, values, translated, reference, error))
            if error and math.isfinite(reference) and not isinstance(error, ArithmeticError | ValueError):
                raise self._translation.failure(error, evaluations[-1].described()) from error
        return evaluations

    def calibrate(self, posterior: Sequence[Evaluation]) -> None:
        """Set the tolerance by the translation's precision, and by the rounding that shows in the posterior."""
        values = np.array([each.translated for each in posterior])
        with np.errstate(over="ignore"):  # `float()` hides the type of a result, but adds no digits.
            is_short = len(set(values)) > len(values) / 2 and (values.astype(np.float32) == values).all()
        if self._translation.returns_float32 or is_short:
            self.precision, self.relative = "float32", max(self.relative, SINGLE)
        some = posterior[:: max(1, len(posterior) // 3)][:3]
        # Over a long step a smooth mistake would pass for the rounding of a double.
        steps = _STEPS if self.precision == "float32" else [step for step in _STEPS if step <= 1e-3]
        noise = NOISE_MARGIN * float(
            np.median([self._noise(x.point, self._spread, steps=steps) for x in some])
        )
        self._noise_floor = min(noise, HOPELESS * scale(*some))
        self.relative = max(self.relative, min(noise / scale(*some), SINGLE))

    def tolerance(self, base: Evaluation, other: Evaluation) -> float:
        """In units of the log density. A large constant in the translation costs only its last digits."""
        digit = float(np.finfo(self.precision).eps) * abs(base.translated)
        return max(self.relative * scale(base, other), self._noise_floor, 4 * digit)

    def judge(self, base: Evaluation, other: Evaluation, *, may_break_down: bool = True) -> Verdict:
        """Is the difference at `other` that at `base`, where both sides are finite?"""
        size = gap(base, other)
        if size <= self.tolerance(base, other):
            return Verdict.AGREES
        if math.isfinite(size):
            inward = base.point - other.point
            direction = inward + np.copysign(self._spread, inward)
            if size <= NOISE_MARGIN * self._noise(other.point, direction, size / NOISE_MARGIN):
                return Verdict.AGREES if size <= HOPELESS * scale(base, other) else Verdict.ROUNDED
        return Verdict.ROUNDED if may_break_down and self._breaks_down(base, other) else Verdict.DIFFERS

    def _noise(
        self,
        point: FloatArray,
        direction: FloatArray,
        enough: float = math.inf,
        steps: Sequence[float] = _STEPS,
    ) -> float:
        """The standard deviation of the difference's rounding, from third differences along a line.

        It takes their median, so that one step in the difference adds nothing.
        """
        noise = 0.0
        for step in steps:
            line = self.at(point + np.outer(step * np.arange(_NEIGHBOURS), direction))
            with np.errstate(all="ignore"):
                third = np.abs(np.diff([each.difference for each in line], 3))
            noise = max(noise, float(np.median(np.where(np.isfinite(third), third, 0.0))) / 3)
            if noise >= enough:
                break
        return noise

    def _breaks_down(self, base: Evaluation, end: Evaluation) -> bool:
        """Whether, on the way from `base` to `end`, the two sides part by rounding, underflow or overflow."""

        def visible(at: Evaluation) -> float:
            return max(_VISIBLE, NOISE_MARGIN * self.tolerance(base, at))

        if gap(base, end) <= visible(end):
            return False
        if not math.isfinite(end.reference) and self.reference.is_ruled_out(end.point):
            return False
        along_axis = np.count_nonzero(end.point != base.point) == 1
        good, bad = base, end
        for _ in range(_MOST_HALVINGS):
            at_wall = along_axis and math.isinf(gap(base, bad)) and _has_round_number(good, bad)
            is_close = np.abs(bad.point - good.point).max() <= 1e-5 * np.abs(bad.point - base.point).max()
            if not at_wall and (is_close or self._is_out_of_range(base, good, bad)):
                break
            (middle,) = self.at((good.point + bad.point)[None] / 2)
            good, bad = (middle, bad) if gap(base, middle) <= visible(middle) else (good, middle)
        else:
            return False  # Arithmetic does not give out at a round number: someone wrote this bound.
        if self._is_out_of_range(base, good, bad):
            return True
        enough = visible(good) / NOISE_MARGIN
        return self._noise(good.point, base.point - good.point, enough) >= enough

    def _is_out_of_range(self, base: Evaluation, good: Evaluation, bad: Evaluation) -> bool:
        """Whether one side stops being finite only where the density is too small for floating point."""
        # A matrix turns singular, or a ratio becomes NaN, long before a double underflows.
        is_zero = -math.inf in (bad.translated, bad.reference)
        depth = _DOUBLE_DEPTH if is_zero and self.relative <= 10 * EXACT else _SINGLE_DEPTH
        if math.isfinite(gap(base, bad)) or abs(base.reference - good.reference) < depth:
            return False
        # A large sample falls that far by many small steps, in which nothing but their product could underflow.
        may_be_wall = is_zero and abs(good.reference) > 2 * depth
        return not may_be_wall or self.reference.largest_move(base.point, good.point) >= depth / 10


def _has_round_number(one: Evaluation, other: Evaluation) -> bool:
    """Whether a parameter passes zero, or a number of two significant figures, between these points."""
    for ends in zip(one.scalars.values(), other.scalars.values(), strict=False):
        low, high = sorted(ends)
        slack = 2e-7 * max(abs(low), abs(high))  # Single precision moves a bound this far.
        if low != high and (
            low <= 0 <= high or low - slack <= float(f"{(low + high) / 2:.1e}") <= high + slack
        ):
            return True
    return False
