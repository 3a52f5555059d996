"""Far from the posterior a solver can take a million times its usual steps. A counted limit rejects such points."""

from dataclasses import replace
from typing import Protocol, TypeGuard, TypeVar, cast

from stanlite.numerics.landscape import Landscape, landscape_of
from stanlite.protocols import Density, FloatArray

_FEWEST_STEPS, _MOST_STEPS = 64, 2**40
_STEP_WORK, _LOOP_WORK = 150.0, 10.0  # Nominal nanoseconds, of a solver's step and of a loop's.
AnyDensity = TypeVar("AnyDensity", bound=Density)


class _Iterating(Density, Protocol):
    landscape: Landscape

    @property
    def most_steps(self) -> int | None: ...

    def within_steps(self, steps: int) -> "_Iterating": ...

    def overruns(self, points: FloatArray, steps: int) -> int: ...


def _iterates(density: Density) -> TypeGuard[_Iterating]:
    return landscape_of(density).iterates


def within_usual_steps(
    density: AnyDensity, points: FloatArray, leeway: int, allowed: FloatArray | None = None
) -> AnyDensity:
    """The density, but zero where it takes `leeway` times the most steps that any of these points takes.

    The limit is raised until it rejects none of the points that are `allowed`. Its work counts those steps.
    """
    if not _iterates(density):
        return density
    steps = _FEWEST_STEPS
    while steps < _MOST_STEPS and density.overruns(points, steps):
        steps *= 2
    landscape = landscape_of(density)
    landscape, steps = (
        replace(
            landscape, work=max(landscape.work, (_LOOP_WORK if landscape.is_opaque else _STEP_WORK) * steps)
        ),
        leeway * steps,
    )
    while allowed is not None and steps < _MOST_STEPS and density.overruns(allowed, steps):
        steps *= 8
    limited = density.within_steps(steps)
    limited.landscape = landscape
    return cast(AnyDensity, limited)


def overruns(density: Density, points: FloatArray, share: float) -> bool:
    """Whether any of these points takes more than this `share` of the density's limit, if it has one."""
    if not _iterates(density) or density.most_steps is None:
        return False
    return density.overruns(points, int(share * density.most_steps)) > 0
