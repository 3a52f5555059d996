"""The choice between Stan's coordinates and a transport's, each with its low-rank metric.

It is by counted work, in nominal nanoseconds, and never by a clock, so that a seed fixes the draws.
"""

import contextlib
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeGuard

import numpy as np
from numpy.typing import NDArray

from stanlite.errors import StanliteError
from stanlite.inference.nuts.low_rank import LowRankMetric, fit_low_rank
from stanlite.protocols import POSTERIOR, Density, FloatArray
from stanlite.results.chains import ChainDraws

if TYPE_CHECKING:
    from stanlite.inference.nuts.transport.layout import Layout
    from stanlite.inference.nuts.transport.mapping import Transport
    from stanlite.structure.sampled_field import SampledField

_FEWEST_DRAWS = 40  # For a transport.
_MOST_READING = 5e9  # Beyond that, the tape would take gigabytes.
_USUAL_LEAPFROGS, _USUAL_CHAINS = 15, 4
_NOISE = 1.3  # A mismatch.
# Times a normal's variance of the log density, which is half its dimension. With a divergence, less shows a funnel.
_UNEVEN, _UNEVEN_IF_DIVERGENT = 2.0, 1.5
_MOST_REFUSALS = 2
_LEEWAY = 1.5  # A window of draws shows only part of a funnel.
_HASTE = 1.35  # Of hyperparameters, whose draws are the least independent.


class ProgramDensity(Density, Protocol):
    """What the density of a program knows besides."""

    @property
    def gradient_work(self) -> float: ...

    @property
    def field_work(self) -> float: ...

    @property
    def sampled_field(self) -> "SampledField | None": ...


class Coordinates(NamedTuple):
    """A choice, with the `mismatch` that it leaves in each coordinate, and the `work` of a leapfrog step."""

    transport: "Transport | None"
    metric: LowRankMetric
    mismatch: FloatArray
    work: float

    def cost(self, field: NDArray[np.int64]) -> float:
        """Of an effective draw, up to a constant. The slowest hyperparameter moves as a random walk does."""
        slowest = np.delete(self.mismatch, field).max(initial=1.0)
        return float(self.work * (slowest * self.mismatch.mean()) ** 2)


class Chooser:
    """One chain's choices. The field is read only once the draws show that it may pay."""

    def __init__(self, density: Density) -> None:
        self._density, self._refusals = density, 0
        self._layout: Layout | None = None
        self.work = 3.0 * density.dim + 100  # Of a leapfrog step under a diagonal metric.
        self._program = density if _is_program(density) and density.field_work < _MOST_READING else None
        if _is_program(density):
            self.work += density.gradient_work

    def choose(self, current: "Transport | None", window: ChainDraws, iterations_left: int) -> Coordinates:
        """The cheaper of Stan's coordinates and a new transport, on a `window` in the `current` coordinates."""
        if current is not None:
            points = current.forward(window.points)[0]
            gradients = self._density.terms_and_gradients(points, POSTERIOR)[1]
            window = ChainDraws(points, window.statistics, gradients)
        plain = self.metric_for(None, window)
        if self._program and _may_gain(plain, window, iterations_left, self._program.field_work):
            self._read_layout()
        if self._layout is None or self._refusals >= _MOST_REFUSALS or len(window) < _FEWEST_DRAWS:
            return plain
        leeway = _LEEWAY * (2 if current is None and not self._refusals else 1)
        if (trial := self._transported(self._layout, window)) and trial.transport:
            field = trial.transport.positions
            if trial.cost(field) < leeway * plain.cost(field):
                return trial
        self._refusals += 1
        return plain

    def _transported(self, layout: "Layout", window: ChainDraws) -> Coordinates | None:
        """None if these draws give no transport, which costs only speed."""
        from stanlite.inference.nuts.transport.fitting import fit_transport

        assert window.gradients is not None
        with contextlib.suppress(StanliteError, np.linalg.LinAlgError):
            transport = fit_transport(layout, window.points)
            points, gradients, _ = transport.pulled_back(window.points, window.gradients)
            if np.isfinite(points).all() and np.isfinite(gradients).all():
                return self.metric_for(transport, ChainDraws(points, window.statistics, gradients))
        return None

    def metric_for(self, transport: "Transport | None", window: ChainDraws) -> Coordinates:
        """From a `window` in the coordinates of this `transport`."""
        assert window.gradients is not None
        work, haste = self.work, np.ones(self._density.dim)
        if transport is not None:
            work, haste = work + transport.work, _HASTE * haste
            haste[transport.positions] = 1.0
        metric, mismatch = fit_low_rank(window.points, window.gradients, work, haste)
        return Coordinates(transport, metric, mismatch, work + metric.work)

    def _read_layout(self) -> None:
        if self._program is not None and (field := self._program.sampled_field) is not None:
            from stanlite.inference.nuts.transport.layout import layout_of

            self._layout = layout_of(field)
        self._program = None


def _may_gain(plain: Coordinates, window: ChainDraws, iterations_left: int, reading: float) -> bool:
    """Whether to spend `reading` on the field. If that is much of the run, more draws must show a clear funnel."""
    worst, work_left = plain.mismatch.max(), iterations_left * _USUAL_LEAPFROGS * plain.work
    if worst > _NOISE and (gain := work_left * (1 - 1 / worst)) > reading / _USUAL_CHAINS:
        return len(window) >= _FEWEST_DRAWS * (1 if gain > reading else 2)
    if len(window) < 4 * _FEWEST_DRAWS or worst <= _NOISE:
        return False
    # In a funnel more than speed is at stake.
    least = _UNEVEN_IF_DIVERGENT if window.statistic("divergent__").any() else _UNEVEN
    return bool(window.statistic("lp__").var() > least * window.points.shape[1] / 2)


def _is_program(density: Density) -> TypeGuard[ProgramDensity]:
    return hasattr(type(density), "sampled_field")
