"""The one search: climb from where each mode suggests that others lie, until no new one matters."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from stanlite.inference.modes import starts
from stanlite.inference.modes.starts import Peak
from stanlite.inference.modes.symmetry import exchanged
from stanlite.numerics.deadlines import Deadline
from stanlite.numerics.landscape import Block, Indexes
from stanlite.protocols import FloatArray

# After so many modes, none whose log mass is this far below the best is searched around.
_THOROUGH, _LIGHT = 4, 3.0
_MOST_THOROUGH = 16
_MANY, _NOTHING = 8, 0.002  # Modes, and a share of the mass.
_MOST_ROUGH = 8  # Coordinates that are scanned in turn.
_VALUES_A_START, _FEWEST_STARTS, _MOST_STARTS = 100, 2, 48


class Climber(Protocol):
    """Finds the modes of one function. `peaks` are all that it has found."""

    peaks: list[Peak]

    @property
    def heavy(self) -> list[Peak]:
        """The modes whose Laplace mass is not negligible, in decreasing order of mass."""

    @property
    def is_spent(self) -> bool: ...

    def values(self, points: FloatArray) -> FloatArray: ...

    def gradients(self, points: FloatArray) -> tuple[FloatArray, FloatArray]: ...

    def climb_from(self, points: FloatArray, scales: FloatArray | None = None) -> None:
        """`scales` are guesses at the standard deviations about each point."""


@dataclass(frozen=True, slots=True)
class Leads:
    """What the model says of where to look: coordinates to scan across draws from the `prior`, and `more` starts.

    So many `climbs` start from those draws.
    """

    scanned: Indexes = field(default_factory=lambda: np.empty(0, np.intp))
    prior: FloatArray | None = None
    more: Callable[[Peak], Iterable[FloatArray]] = lambda peak: ()
    climbs: int = 0
    blocks: tuple[Block, ...] = ()  # The parameters, whose labels may be exchanged.


def widths_of(prior: FloatArray) -> FloatArray:
    return np.asarray(np.ptp(np.quantile(prior, [0.16, 0.84], axis=0), axis=0) / 2)


def start_from_prior(climber: Climber, leads: Leads, most_values: float, random: np.random.Generator) -> None:
    if leads.prior is None:
        return
    # Long first steps cross flat ground, but may also leap over the nearest mode.
    near = leads.prior[: leads.climbs]
    found = [*near, *starts.approached(climber.gradients, near[::2], widths_of(leads.prior))]
    if 1 < len(leads.scanned) <= _MOST_ROUGH:
        found += starts.scanned_ascents(climber.values, leads.scanned, leads.prior, most_values, random)
    climber.climb_from(np.array(found))


def search(
    climber: Climber, leads: Leads, values_a_mode: float, random: np.random.Generator, deadline: Deadline
) -> float:
    """Go on from the climber's modes, with about so many values for each kind of start.

    With many modes, it ends only when new starts from the prior add next to nothing. The result is the log of the
    mass that suggests more: that of the lighter modes that were found too late to be searched from.
    """
    searched: set[int] = set()
    recombined: set[int] = set()
    recounted: set[int] | None = None
    while (heavy := climber.heavy) and not climber.is_spent and deadline.seconds_left() > 0:
        fresh = next((peak for peak in heavy if id(peak) not in searched), None)
        is_heavy = fresh is not None and fresh.log_mass > heavy[0].log_mass - _LIGHT
        if fresh is not None and len(searched) < (_MOST_THOROUGH if is_heavy else _THOROUGH):
            searched.add(id(fresh))
            climber.climb_from(_around(climber, fresh, leads, values_a_mode, random))
        elif len(climber.peaks) > 1 and (new := [peak for peak in heavy if id(peak) not in recombined]):
            new = new[: max(int(values_a_mode / _VALUES_A_START / len(new[0].point)), 1)]
            recombined.update(map(id, new))
            if len(images := exchanged(leads.blocks, np.array([peak.point for peak in new]))):
                climber.climb_from(images)
            if len(climber.peaks) > 2 and len((found := starts.recombined(new, climber.peaks, random))[0]):
                climber.climb_from(*found)
        elif leads.prior is None or len(heavy) <= _MANY or _are_few(heavy, recounted):
            return -math.inf
        else:
            recounted = set(map(id, heavy))
            climber.climb_from(random.permuted(leads.prior, axis=0)[: leads.climbs])
    done = (searched | recombined) if recounted is None else recounted
    return _log_mass([peak for peak in heavy[_THOROUGH:] if id(peak) not in done])


def _are_few(peaks: list[Peak], known: set[int] | None) -> bool:
    """Whether those that were not `known` hold next to nothing."""
    if known is None:
        return False
    return _log_mass([peak for peak in peaks if id(peak) not in known]) < _log_mass(peaks) + math.log(
        _NOTHING
    )


def _log_mass(peaks: list[Peak]) -> float:
    return float(np.logaddexp.reduce([peak.log_mass for peak in peaks], initial=-math.inf))


def _around(
    climber: Climber, peak: Peak, leads: Leads, most_values: float, random: np.random.Generator
) -> FloatArray:
    count = int(np.clip(most_values / _VALUES_A_START, _FEWEST_STARTS, _MOST_STARTS))
    found = [
        *starts.scattered(peak.point, count, random),
        *starts.rises(climber.values, peak, 2 * most_values),
    ]
    if leads.prior is not None:
        found += starts.scans(climber.values, peak.point, leads.scanned, leads.prior, 2 * most_values, random)
    return np.array([*found, *leads.more(peak)])
