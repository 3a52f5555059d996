"""The modes for estimators that use chains: a chain follows up each place that the survey found outside the rest.

Where nested sampling could not be afforded, short chains from distant starts look for such places too.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from stanlite.errors import InferenceError, StanliteError
from stanlite.evidence.plan import Plan
from stanlite.evidence.posterior.modes import (
    Mode,
    add_pilots,
    describe,
    heaviest,
    least_log_mass,
    significant,
)
from stanlite.evidence.posterior.pilots import run_pilots
from stanlite.evidence.posterior.survey import EFFORT, TOO_MANY_MODES, UNFINISHED, Survey, survey
from stanlite.inference.modes.symmetry import Symmetry
from stanlite.inference.nuts.chain import Chain
from stanlite.numerics.landscape import landscape_of
from stanlite.numerics.logs import log_density
from stanlite.numerics.starts import find_start
from stanlite.protocols import POSTERIOR, Density, FloatArray, Weights

_FEWEST_SHORT_CHAINS, _SHORT_CHAINS, _ROUNDS = 4, 24, 4
_GRADIENTS_A_CHAIN = 2500
_AFTER_CLIMBS = 0.2  # Of the work, where climbs have searched already.
_START_RADII = (2.0, 5.0, 15.0, 50.0, 15.0, 150.0)
_MOST_FOLLOW_UPS, _MOST_IN_VAIN = 32, 3
_MOST_MODES_WHEN_LATE = 32  # The work on them grows as their square, and the answer is unreliable anyway.
_HARMLESS = 0.01  # The share of the mass in all the peaks that are not followed, over the tolerance.
_EXCESS = 2.0  # Of a peak's log density over a mode's fit.
_STRAY_EXCESS, _STRAY_SHARE = (
    8.0,
    0.02,
)  # The same for nested sampling's draws, and how many of them may have it.


@dataclass(frozen=True, slots=True)
class ModeSearch:
    """The modes whose mass is not negligible, heaviest first, with one copy under the survey's symmetry."""

    modes: list[Mode]
    survey: Survey

    @property
    def has_one_mode(self) -> bool:
        return len(self.modes) == 1 and not self.survey.symmetry


def search_modes(density: Density, plan: Plan, given: FloatArray | None = None) -> ModeSearch:
    """Find the modes, from new chains or from `given` (chains, draws, dim), whose mode then comes first."""
    return follow_up(survey(density, plan, given), plan)


def follow_up(found: Survey, plan: Plan) -> ModeSearch:
    found = replace(found, problems=[*found.problems], searches=[*found.searches])
    follower = _Follower(found, plan)
    try:
        follower.run()
    except _GivenUp as reason:
        found.problems.append(str(reason))
    except InferenceError as failure:
        found.problems.append(f"a chain from a distant start failed: {failure.problem}")
    given = [mode for mode in follower.modes if not mode.pilots]
    kept = given + [mode for mode in significant(follower.modes) if mode.pilots]
    if plan.out_of_time() and len(kept) > _MOST_MODES_WHEN_LATE:
        kept = kept[:_MOST_MODES_WHEN_LATE]
        found.problems.append(TOO_MANY_MODES)
    plan.report(f"found {len(kept)} mode{'s' * (len(kept) > 1)}")
    return ModeSearch(kept, found)


class _GivenUp(Exception):
    pass


class _Follower:
    def __init__(self, found: Survey, plan: Plan) -> None:
        self._found, self._density, self._plan = found, found.density, plan
        self.modes, self._follow_ups = list(found.modes), 0

    def run(self) -> None:
        found = self._found
        if found.searched_volume == 0:
            return
        if found.symmetry and not self.modes[0].pilots:
            self.modes = [describe(self._density, found.symmetry.folded(self.modes[0].points), [])]
        copies = [mode for mode in self.modes if found.symmetry.contains(mode.points).mean() < 0.02]
        if len(copies) < len(self.modes):
            self.modes = [mode for mode in self.modes if not any(mode is copy for copy in copies)]
        for mode in copies:
            if not any(home.holds(self._folded(mode.points), mode.typical_density) for home in self.modes):
                self._follow(mode.points[-1])
        # Laplace's method may understate every mode alike.
        least = (
            min(least_log_mass(self._density, self.modes), found.peaks[0].log_mass) if found.peaks else 0.0
        )
        in_vain, floor = 0, least + math.log(_HARMLESS * self._plan.target)
        rests: Iterable[float] = (
            np.logaddexp.accumulate([peak.log_mass for peak in found.peaks[::-1]])[::-1]
            if found.peaks
            else []
        )
        for peak, rest in zip(found.peaks, rests, strict=True):
            is_heavy, count = rest > floor, len(self.modes)
            if is_heavy and self._excess(peak.point[None], np.array([peak.value]))[0] > _EXCESS:
                self._follow(peak.point)
                in_vain = 0 if len(self.modes) > count else in_vain + 1
            if in_vain == _MOST_IN_VAIN and (landscape_of(self._density).has_funnel or found.has_heavy_tail):
                break  # They are the rough ground of its neck, or the flat of its tail.
        if found.nested is None or not found.nested.is_complete:
            self._send_short_chains()
            return
        draws = self._folded(found.nested.draws(self._plan.random, 500))
        values, followed = log_density(self._density, draws), -1
        while followed < len(self.modes):
            followed, excess = len(self.modes), self._excess(draws, values)
            if (strays := np.flatnonzero(excess > _STRAY_EXCESS)).size > _STRAY_SHARE * len(draws):
                self._follow(draws[strays[0]])

    def _folded(self, points: FloatArray) -> FloatArray:
        """A mode that breaks the symmetry ends its use."""
        if not self._found.symmetry.holds_at(self._density, points[-1:]):
            self._found.symmetry, self._found.problems = Symmetry(), [*self._found.problems, TOO_MANY_MODES]
        return self._found.symmetry.folded(points)

    def _excess(self, points: FloatArray, values: FloatArray) -> FloatArray:
        return np.asarray(np.min([mode.excess(points, values) for mode in self.modes], axis=0))

    def _follow(self, point: FloatArray) -> None:
        self._follow_ups += 1
        if self._plan.out_of_time() or self._follow_ups > _MOST_FOLLOW_UPS:
            raise _GivenUp(UNFINISHED if self._plan.out_of_time() else TOO_MANY_MODES)
        (pilot,) = run_pilots(self._density, self._plan, list(self._folded(point[None])))
        if self._found.symmetry.contains(pilot.draws.points).mean() >= 0.02:  # It may have strayed to a copy.
            add_pilots(self._density, self.modes, [pilot])

    def _send_short_chains(self) -> None:
        """A mode that is found only once suggests others, so then the search goes on."""
        found, plan, density = self._found, self._plan, self._density
        affordable = (
            1e9 * EFFORT.most_of_budget * plan.max_seconds / landscape_of(density).work / _GRADIENTS_A_CHAIN
        )
        affordable *= _AFTER_CLIMBS if found.prior is not None else 1.0
        count, sent = int(np.clip(affordable, _FEWEST_SHORT_CHAINS, _SHORT_CHAINS)), 0
        leads = [] if found.starts is None else list(plan.random.permutation(found.starts)[:count])
        for _ in range(_ROUNDS):
            starts = [*leads, *range(max(sent, count))]
            short_chain = partial(_short_chain, density, plan, heaviest(self.modes).points)
            reports = plan.workers.map(short_chain, zip(starts, plan.random.spawn(len(starts)), strict=True))
            sent, leads = sent + len(starts) - len(leads), []
            if plan.out_of_time():
                raise _GivenUp(UNFINISHED)
            for points, height in sorted(filter(None, reports), key=lambda report: -report[1]):
                is_rival = heaviest(self.modes).is_rivalled_by(points, height)
                points = self._folded(points) if is_rival else points
                if home := next((mode for mode in self.modes if mode.holds(points, height)), None):
                    home.visits += 1
                elif is_rival:
                    self._follow(points[-1])
            visits = [mode.visits for mode in significant(self.modes)]
            if len(visits) == 1 or min(visits) > 2 or found.peaks:
                break
        found.count_starts(sent, "short chains")
        if (
            len(visits) > 1
            and min(visits) < 2
            and not found.peaks
            and found.starts is not None
            and not len(found.starts)
        ):
            raise _GivenUp(TOO_MANY_MODES)


def _short_chain(
    density: Density, plan: Plan, known: FloatArray, task: tuple[int | FloatArray, np.random.Generator]
) -> tuple[FloatArray, float] | None:
    """A short chain's last points and log density. Of those with no start, half come from the prior."""
    start, random = task
    if plan.out_of_time():
        return None
    try:
        if isinstance(index := start, int):
            start = find_start(density, _START_RADII[index // 2 % len(_START_RADII)], random, POSTERIOR)
            start = _from_prior(density, plan, known, start, random) if index % 2 else start
        metric, start = known.var(axis=0), np.asarray(start, float)
        chain = Chain(density, start, random, inverse_metric=metric, max_treedepth=5, deadline=plan.deadline)
        chain.warm_up(70, adapt_delta=0.65, adapt_metric=False)
        draws = chain.draw(30, at_least=1)
    except StanliteError:  # Far from the posterior a program may fail in ways that say nothing about it.
        return None
    return draws.points, float(draws.statistic("lp__")[-1])


def _from_prior(
    density: Density, plan: Plan, known: FloatArray, fallback: FloatArray, random: np.random.Generator
) -> FloatArray:
    try:
        start, weights = known[random.integers(len(known))], Weights(likelihood=0.0)
        chain = Chain(density, start, random, weights=weights, max_treedepth=3, deadline=plan.deadline)
        chain.warm_up(30, adapt_metric=False)
    except InferenceError:  # The prior is flat.
        return fallback
    return chain.position if np.isfinite(log_density(density, chain.position[None])[0]) else fallback
