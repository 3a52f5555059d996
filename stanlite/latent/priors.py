"""Priors on hyperparameters. Each is a log density of the unconstrained value, with its Jacobian."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np

from stanlite.calls import checked_init
from stanlite.errors import UsageError
from stanlite.numerics.options import positive_number
from stanlite.protocols import FloatArray

LOG_TWO_PI = math.log(2 * math.pi)
# A prior, or the value at which to hold the hyperparameter.
Setting = Callable[[float], float] | float


def _exp(x: float) -> float:
    return math.exp(x) if x < 709 else math.inf


@checked_init
@dataclass(frozen=True, slots=True)
class Gamma:
    """On a precision or another positive quantity."""

    shape: float
    rate: float

    def __post_init__(self) -> None:
        positive_number("shape", self.shape)
        positive_number("rate", self.rate)

    def __call__(self, theta: float) -> float:
        return self.shape * (math.log(self.rate) + theta) - math.lgamma(self.shape) - self.rate * _exp(theta)


@checked_init
@dataclass(frozen=True, slots=True)
class Normal:
    """On the unconstrained value itself."""

    mean: float
    sd: float

    def __post_init__(self) -> None:
        if not isinstance(self.mean, Real) or not math.isfinite(self.mean):
            raise UsageError(f"`mean` must be a finite number, not {self.mean!r}")
        positive_number("sd", self.sd)

    def __call__(self, theta: float) -> float:
        z = (theta - self.mean) / self.sd
        return -(z * z + LOG_TWO_PI) / 2 - math.log(self.sd)


@checked_init
@dataclass(frozen=True, slots=True)
class PenalisedSd:
    """On a precision: its standard deviation is exponential, and exceeds `upper` with this `probability`."""

    upper: float
    probability: float = 0.01

    def __post_init__(self) -> None:
        positive_number("upper", self.upper)
        positive_number("probability", self.probability, below=1)

    def __call__(self, theta: float) -> float:
        rate = -math.log(self.probability) / self.upper
        return math.log(rate / 2) - theta / 2 - rate * _exp(-theta / 2)


VAGUE_PRECISION = Gamma(1, 5e-5)


class Scale(NamedTuple):
    """How a natural quantity in (`low`, `high`) is unconstrained."""

    label: str
    low: float
    high: float
    initial: float
    priors: tuple[type, ...]

    def unconstrained(self, value: float) -> float:
        if self.low == -math.inf:
            return value
        return math.log(value - self.low) - (math.log(self.high - value) if self.high < math.inf else 0.0)

    def natural(self, theta: FloatArray) -> FloatArray:
        if self.low == -math.inf:
            return theta
        if self.high == math.inf:
            return np.exp(theta)
        return np.asarray(self.low + (self.high - self.low) / (1 + np.exp(-theta)))


SCALES = {
    "precision": Scale("log_precision", 0.0, math.inf, 4.0, (Gamma, Normal, PenalisedSd)),
    "size": Scale("log_size", 0.0, math.inf, 2.0, (Gamma, Normal)),
    "correlation": Scale("logit_correlation", -1.0, 1.0, 1.0, (Normal,)),
    "share": Scale("logit_share", 0.0, 1.0, 0.0, (Normal,)),
    "scale": Scale("scale", -math.inf, math.inf, 1.0, (Normal,)),
}
_OURS = (Gamma, Normal, PenalisedSd)


class Hyperparameters:
    """Those of a built-in part, by the names in `SCALES`. Only the ones with a prior are in its θ."""

    def __init__(self, owner: str, **settings: Setting) -> None:
        self._values: list[float] = []
        self._free: list[tuple[int, Scale, Callable[[float], float]]] = []
        for place, (name, setting) in enumerate(settings.items()):
            scale = SCALES[name]
            if callable(setting) and (isinstance(setting, scale.priors) or not isinstance(setting, _OURS)):
                self._free.append((place, scale, setting))
                self._values.append(math.nan)
            elif isinstance(setting, int | float | np.number) and scale.low < setting < scale.high:
                self._values.append(scale.unconstrained(float(setting)))
            else:
                kinds = ", ".join(kind.__name__ for kind in scale.priors)
                raise UsageError(
                    f"the `{name}` of {owner} cannot be {setting!r}",
                    hint=f"give a prior ({kinds}, or a function), or a fixed value in ({scale.low:g}, {scale.high:g})",
                )
        self.are_normalised = all(isinstance(prior, _OURS) for *_, prior in self._free)

    def names(self) -> Sequence[str]:
        return [scale.label for _, scale, _ in self._free]

    def initial(self) -> Sequence[float]:
        return [prior.mean if isinstance(prior, Normal) else scale.initial for _, scale, prior in self._free]

    def log_prior(self, theta: FloatArray) -> float:
        return sum(prior(value) for (*_, prior), value in zip(self._free, theta.tolist(), strict=True))

    def all(self, theta: FloatArray) -> list[float]:
        """Unconstrained, with the fixed ones in their places."""
        values = self._values.copy()
        for (place, *_), value in zip(self._free, theta.tolist(), strict=True):
            values[place] = value
        return values
