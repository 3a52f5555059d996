"""Priors on hyperparameters. Each is a log density of the unconstrained value, with its Jacobian."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from stanlite.calls import checked_init
from stanlite.errors import UsageError
from stanlite.numerics.options import positive_number
from stanlite.numerics.scales import SCALES, Scale
from stanlite.protocols import FloatArray

LOG_TWO_PI = math.log(2 * math.pi)
# A prior, or the value at which to hold the hyperparameter.
Setting = Callable[[float], float] | float


def _exp(x: float) -> float:
    return math.exp(x) if x < 709 else math.inf


@checked_init
@dataclass(frozen=True, slots=True)
class Gamma:
    """A gamma prior with this `shape` and `rate`, on a precision or another positive quantity."""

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
    """A normal prior with this `mean` and standard deviation `sd`, on the unconstrained hyperparameter itself."""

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


_OURS = (Gamma, Normal, PenalisedSd)
_ALLOWED: dict[str, tuple[type, ...]] = {"precision": _OURS, "size": (Gamma, Normal)}  # Otherwise `Normal`.


class Hyperparameters:
    """The hyperparameters of a built-in part, by the names in `SCALES`. Only those with a prior are in its θ."""

    def __init__(self, owner: str, **settings: Setting) -> None:
        self._values: list[float] = []
        self._free: list[tuple[int, Scale, Callable[[float], float]]] = []
        for place, (name, setting) in enumerate(settings.items()):
            scale, allowed = SCALES[name], _ALLOWED.get(name, (Normal,))
            if callable(setting) and (isinstance(setting, allowed) or not isinstance(setting, _OURS)):
                self._free.append((place, scale, setting))
                self._values.append(math.nan)
            elif isinstance(setting, int | float | np.number) and scale.low < setting < scale.high:
                self._values.append(scale.unconstrained(float(setting)))
            else:
                kinds = ", ".join(kind.__name__ for kind in allowed)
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
