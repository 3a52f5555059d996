"""Control variates for one rung, fitted on the pilot's particles so that they cannot bias the rest."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stanlite.evidence.methods.tempering.arrays import Sample
from stanlite.evidence.methods.tempering.controls import Chooser, Control
from stanlite.evidence.methods.tempering.kernels import Kernel
from stanlite.evidence.methods.tempering.particles import Particles, Path
from stanlite.protocols import FloatArray

_MOST_KNOTS = 300
_WORTH_USING = 0.9  # The share of the variance that is left, on particles that were not fitted.
_SEGMENTS = 128
_HALVINGS = 24
_LEAST_JUMP = 1e-3
_NEGLIGIBLE = 12.0  # A log density this far below a particle's.


@dataclass(frozen=True, slots=True)
class StageControls:
    """Control variates for each integrand, or None where none helps. They work in standardised coordinates."""

    scales: FloatArray
    centres: FloatArray
    controls: tuple[Control | None, ...]

    def at(self, particles: Particles) -> list[FloatArray | None]:
        points, scores = (particles.points - self.centres) / self.scales, particles.scores * self.scales
        return [None if control is None else control.at(points, scores) for control in self.controls]


def fit_controls(chooser: Chooser, particles: Particles, integrands: Sequence[FloatArray]) -> StageControls:
    centres, scales = particles.points.mean(axis=0), particles.points.std(axis=0)
    scales[scales == 0] = 1.0
    points, scores = (particles.points - centres) / scales, particles.scores * scales
    cut = 2 * len(points) // 3
    stride = math.ceil(cut / _MOST_KNOTS) if any(isinstance(o, Kernel) for o in chooser.options) else 1
    controls = list[Control | None]()
    for values in integrands:
        controls.append(None)
        if 0 < values.var() < np.inf:
            control, _ = chooser.fit(Sample(points, scores, values, np.ones(len(values)))[:cut:stride])
            if (values[cut:] - control.at(points[cut:], scores[cut:])).var() < _WORTH_USING * values[
                cut:
            ].var():
                controls[-1] = control
    return StageControls(scales, centres, tuple(controls))


def has_jumps(path: Path, temperature: float, particles: Particles, random: np.random.Generator) -> bool:
    """Whether the density is discontinuous, in which case control variates do not have mean zero.

    Random segments are halved again and again, towards where the gradient least explains the change.
    """
    first, second, third = particles.points[random.integers(len(particles.points), size=(3, _SEGMENTS))]
    near, far = path.at(first, temperature), path.at(first + second - third, temperature)
    floors = near.heights - _NEGLIGIBLE
    for _ in range(_HALVINGS):
        middle = path.at((near.points + far.points) / 2, temperature)
        nearer = _unexplained(near, middle) >= _unexplained(middle, far)
        near, far = near.where(nearer, middle), middle.where(nearer, far)
    return bool(
        ((_unexplained(near, far) > _LEAST_JUMP) & (np.maximum(near.heights, far.heights) > floors)).any()
    )


def _unexplained(start: Particles, end: Particles) -> FloatArray:
    expected = np.einsum("ij,ij->i", start.scores + end.scores, end.points - start.points) / 2
    return np.where(start.heights == end.heights, 0.0, np.abs(end.heights - start.heights - expected))
