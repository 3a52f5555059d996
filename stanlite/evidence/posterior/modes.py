"""The regions that chains stay in, each with its draws and a fit to them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from stanlite.errors import InferenceError
from stanlite.evidence.posterior.health import PIECES
from stanlite.evidence.posterior.pilots import PILOT_DRAWS, Pilot, best_of
from stanlite.numerics.bimodality import split_between_modes
from stanlite.numerics.logs import forgiving_terms, log_density, log_mean_exp
from stanlite.numerics.proposals.elliptical import Proposal, fit_proposal
from stanlite.numerics.proposals.transported import Bijection
from stanlite.protocols import POSTERIOR, Density, FloatArray
from stanlite.results.chains import ChainDraws

_FEWEST_DRAWS, _DRAWS_FOR_MASS = 20, 200
_SPIKE, _NARROWER = 3.0, 2.0  # In log density, and as a ratio of standard deviations.
_NEGLIGIBLE = 15.0  # A mode whose log mass is this far below the greatest is left out.


@dataclass(slots=True)
class Mode:
    """A region that some chains stay in: their draws end to end, and a fit to them."""

    points: FloatArray
    proposal: Proposal
    typical_density: float
    greatest_density: float
    log_mass: float  # Rough.
    pilots: list[Pilot] = field(default_factory=list)
    visits: int = 0

    @property
    def transport(self) -> Bijection | None:
        return best_of(self.pilots).transport if self.pilots else None

    @property
    def divergence_rate(self) -> float:
        return float(np.mean([pilot.draws.statistic("divergent__").mean() for pilot in self.pilots] or 0.0))

    def holds(self, points: FloatArray, height: float) -> bool:
        """Whether a short chain is among the draws, both in each coordinate and in distance from the centre."""
        if height > self.greatest_density + _SPIKE and _is_spike(points, self.points):
            return False
        reach = self.proposal.squared_radii(self.points).max()
        return (
            not _apart(points, self.points, 0.002) and self.proposal.squared_radii(points).min() < 1.5 * reach
        )

    def excess(self, points: FloatArray, values: FloatArray) -> FloatArray:
        """By how much these log densities exceed what the fit gives them."""
        return values - self.log_mass - self.proposal.log_density(points)

    def is_rivalled_by(self, points: FloatArray, height: float) -> bool:
        """Whether a short chain's density, allowing for the room that it found, is near this mode's."""
        with np.errstate(all="ignore"):
            room = np.log(points.std(axis=0) / self.points.std(axis=0)).sum()
        margin = _NEGLIGIBLE + 2 * math.sqrt(points.shape[1])
        return bool(height + max(room, 0.0) > self.typical_density - margin)


def add_pilots(density: Density, modes: list[Mode], pilots: Sequence[Pilot]) -> None:
    """Put each chain, or each part of one that moved between modes, with a mode that it overlaps or a new one."""
    groups: list[list[Pilot]] = []
    for pilot in (part for whole in pilots for part in _parts(density, whole)):
        points = pilot.draws.points
        home = next((i for i, mode in enumerate(modes) if _are_one(density, points, mode.points)), None)
        if home is not None:
            known = modes[home]
            if known.pilots and len(known.points) < PIECES * PILOT_DRAWS:
                modes[home] = describe(
                    density, np.concatenate([known.points, points]), [*known.pilots, pilot]
                )
            modes[home].visits = known.visits + 1
        elif group := next((g for g in groups if _are_one(density, points, g[0].draws.points)), None):
            group.append(pilot)
        else:
            groups.append([pilot])
    for group in groups:
        try:
            modes.append(describe(density, np.concatenate([pilot.draws.points for pilot in group]), group))
        except InferenceError:  # A chain that is stuck describes no mode, but it may be all that there is.
            if not modes and group is groups[-1]:
                raise


def describe(density: Density, points: FloatArray, pilots: list[Pilot]) -> Mode:
    terms, gradients = density.terms_and_gradients(points, POSTERIOR)
    proposal = fit_proposal(points, gradients)
    log_mass = float(np.nan_to_num(np.median(terms[:, 0] - proposal.log_density(points)), nan=-np.inf))
    return Mode(
        points,
        proposal,
        float(np.median(terms[:, 0])),
        float(terms[:, 0].max()),
        log_mass,
        pilots,
        len(pilots),
    )


def least_log_mass(density: Density, modes: Sequence[Mode]) -> float:
    """By a little importance sampling, which errs downward. A mode's own figure is too high if its draws mix scales."""
    proposal = heaviest(modes).proposal
    points, own, _, _ = proposal.draw(np.random.default_rng(0), _DRAWS_FOR_MASS)
    return log_mean_exp(forgiving_terms(density, points)[0][:, 0] - own)


def heaviest(modes: Sequence[Mode]) -> Mode:
    return max(modes, key=lambda mode: mode.log_mass)


def significant(modes: Sequence[Mode]) -> list[Mode]:
    """Those whose mass is not negligible, in decreasing order of mass."""
    floor = max((mode.log_mass for mode in modes), default=0.0) - _NEGLIGIBLE
    return sorted((mode for mode in modes if mode.log_mass >= floor), key=lambda mode: -mode.log_mass)


def _parts(density: Density, pilot: Pilot) -> list[Pilot]:
    """A chain's draws, divided among the modes it visited. Crossings are too rare to weigh the two sides well."""
    points, statistics = pilot.draws.points, pilot.draws.statistics
    side = split_between_modes(density, points)
    if side is None:
        return [pilot]
    halves = (replace(pilot, draws=ChainDraws(points[rows], statistics[rows])) for rows in (side, ~side))
    return [part for half in halves for part in _parts(density, half) if len(part.draws) >= _FEWEST_DRAWS]


def _are_one(density: Density, ours: FloatArray, theirs: FloatArray) -> bool:
    """Whether two sets of draws overlap, and neither is a spike inside the other."""
    for inner, outer in ((ours, theirs), (theirs, ours)):
        if _is_spike(inner, outer):
            low, high = (np.quantile(log_density(density, x), q) for x, q in ((inner, 0.1), (outer, 0.99)))
            if low > high:
                return False
    return not _apart(ours, theirs)


def _is_spike(inner: FloatArray, outer: FloatArray) -> bool:
    with np.errstate(all="ignore"):
        return bool((outer.std(axis=0) / inner.std(axis=0)).max() > _NARROWER)


def _apart(ours: FloatArray, theirs: FloatArray, tail: float = 0.02) -> bool:
    """Whether, in some coordinate, two sets of draws overlap at most in their tails."""
    (our_low, our_high), (low, high) = (np.quantile(x, [tail, 1 - tail], axis=0) for x in (ours, theirs))
    return bool(((our_low > high) | (our_high < low)).any())
