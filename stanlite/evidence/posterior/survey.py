"""A first look at the posterior: tuned chains, and a search for what they missed, in proportion to the risk."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from stanlite.errors import InferenceError
from stanlite.evidence.plan import Plan
from stanlite.evidence.posterior.health import PIECES
from stanlite.evidence.posterior.modes import (
    Mode,
    add_pilots,
    describe,
    heaviest,
    least_log_mass,
    significant,
)
from stanlite.evidence.posterior.pilots import run_pilots
from stanlite.evidence.posterior.rough import ROUGH, offer_rough_value
from stanlite.inference.modes.peaks import LARGEST_DIM, Peaks
from stanlite.inference.modes.posterior import branch_starts, find_peaks
from stanlite.inference.modes.starts import Peak
from stanlite.inference.modes.symmetry import Symmetry, find_symmetry
from stanlite.inference.nested.priors import GRADIENTS_A_DRAW, PriorDraws, prior_draws
from stanlite.inference.nested.runs import NestedSamples, sample_nested
from stanlite.inference.nested.walkers import load_moves
from stanlite.numerics.deadlines import Deadline
from stanlite.numerics.landscape import landscape_of
from stanlite.numerics.logs import log_density
from stanlite.numerics.proposals.heavy_tailed import has_polynomial_tail
from stanlite.numerics.propriety import overflowing_parameters
from stanlite.numerics.starts import find_any_start
from stanlite.numerics.step_limits import overruns, within_usual_steps
from stanlite.protocols import POSTERIOR, Density, FloatArray
from stanlite.results.evidence import Estimate

FEW_DIMENSIONS = 30  # With which a mixture is the first choice.
_MANY_PEAKS = 8  # With more, chains for each would be slow, and twice the dimensions are few.
_RIVAL = 7.0  # A peak whose log mass is farther below the chains' is left to them.
_UNEXPLORED = 0.01  # A share of the mass.
_CLIMBS_TO_FIND = 5  # A basin in which so many climbs are due is missed once in 150 times.


@dataclass(frozen=True, slots=True)
class Effort:
    """What the search may spend, in nominal seconds, for nested sampling and again for climbs."""

    usual: float = 0.05
    with_hazards: float = 1.0
    most_of_budget: float = 0.1
    fewest_live: int = 100
    most_live: int = 1000
    evaluations_a_move: float = 4.0
    steps_of_first_chains: int = 20  # Times the usual solver steps at a start,
    steps_of_search: int = 8  # and times the most at a draw,
    steps_later: int = 50  # for the search and for the estimator.
    points_within_limit: int = 3000
    depth_with_steps: int = 6
    gradients_a_first_climb: int = 1000  # Few of the first climbs' share, since the search is still to come.
    most_first_climbs: int = 32


EFFORT = Effort()


def searched_volume(starts: int) -> float:
    """The least share of the prior that so many starts from it would probably hit."""
    return min(_CLIMBS_TO_FIND / max(starts, 1), 1.0)


@dataclass
class Survey:
    """`density` is the one to go on with: it rejects points at which a solver takes far longer than at any draw.

    `modes` are those of the first chains, if any ran. `known` are draws from the heaviest mode. `peaks` have one copy
    under the `symmetry`. `searched_volume` is None until something has been searched.
    """

    density: Density
    modes: list[Mode]
    known: FloatArray
    symmetry: Symmetry = field(default_factory=Symmetry)
    peaks: list[Peak] = field(default_factory=list)
    unexplored: float = -math.inf  # The log mass of peaks that were found too late to be searched from.
    starts: FloatArray | None = None  # For chains, where there are too many dimensions to climb.
    prior: PriorDraws | None = None
    nested: NestedSamples | None = None
    nested_value: float = math.nan  # Its estimate of the log integral.
    searched_volume: float | None = None
    searches: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)

    @property
    def suits_mixture(self) -> bool:
        """Whether the posterior has steps or several modes, in few dimensions, and no funnel that chains follow."""
        landscape = landscape_of(self.density)
        if self.has_heavy_tail:
            return False
        is_followed = landscape.has_funnel and any(mode.transport for mode in self.modes)
        if self.density.dim > FEW_DIMENSIONS * (2 if len(self.peaks) > _MANY_PEAKS else 1) or is_followed:
            return False
        rivals = len(self.peaks)
        if rivals > 1 and self.modes:
            floor = least_log_mass(self.density, self.modes) - _RIVAL
            rivals = sum(peak.log_mass > floor for peak in self.peaks)
        has_several = bool(self.symmetry) or max(rivals, len(significant(self.modes))) > 1
        return has_several or landscape.has_steps

    @cached_property
    def has_heavy_tail(self) -> bool:
        """Such a tail holds mass beyond a mixture's reach. The bridge has a proposal for it."""
        widths = np.ptp(np.quantile(self.known, [0.25, 0.75], axis=0), axis=0)
        return self.density.dim <= LARGEST_DIM and has_polynomial_tail(self.density, self.known[-1], widths)

    @property
    def hides_neck(self) -> bool:
        """Whether chains diverge in a funnel, whose neck would then hide mass from a mixture too."""
        return landscape_of(self.density).has_funnel and any(
            mode.divergence_rate > 0 for mode in significant(self.modes)
        )

    def count_starts(self, count: int, what: str) -> None:
        self.searches.append(f"{count:,} {what}")
        self.searched_volume = min(searched_volume(count), self.searched_volume or 1.0)

    def told_in(self, estimate: Estimate) -> Estimate:
        """The estimate, with what was searched and any problem with that."""
        notes = []
        if self.searched_volume == 0:
            notes.append("the density is log-concave, so there is one mode")
        elif self.searches:
            stand_in = self.prior is not None and self.prior.reference is not None
            notes.append(
                f"modes were searched for by {' and '.join(self.searches)}: one whose basin holds "
                f"{self.searched_volume:.2g} of {'a wide stand-in for ' * stand_in}the prior would probably be found"
            )
        is_open = not estimate.is_evidence and self.unexplored > estimate.value + math.log(_UNEXPLORED)
        problems = tuple(dict.fromkeys((*estimate.problems, *self.problems, *[TOO_MANY_MODES] * is_open)))
        notes = [*estimate.notes, *notes]
        return replace(estimate, problems=problems, notes=tuple(notes), searched_volume=self.searched_volume)


def survey(
    density: Density, plan: Plan, given: FloatArray | None = None, live_points: int | None = None
) -> Survey:
    """From new chains, or from `given` (chains, draws, dim). With `live_points`, nested sampling runs at any cost."""
    modes = _first_chains(density, plan) if given is None else [describe(density, np.vstack(list(given)), [])]
    plan.offer(heaviest(modes).log_mass, None, "laplace", ROUGH.format("chains"))
    known = heaviest(modes).points
    return _searched(Survey(_limited(density, known, plan), modes, known), plan, live_points)


def with_chains(found: Survey, plan: Plan) -> Survey:
    """A survey that had none, with chains that start about its best mode."""
    best = found.peaks[0].normal
    starts = best.at(plan.random.standard_normal((PIECES, found.density.dim)) / 10)
    starts[log_density(found.density, starts) == -math.inf] = best.mean
    modes: list[Mode] = []
    add_pilots(found.density, modes, run_pilots(found.density, plan, list(starts)))
    plan.offer(heaviest(modes).log_mass, None, "laplace", ROUGH.format("chains"))
    known = heaviest(modes).points
    return replace(found, density=_limited(found.density, known, plan), modes=modes, known=known)


def survey_without_chains(density: Density, plan: Plan) -> Survey | None:
    """From the best mode that an optimiser finds. None if it finds none."""
    work = 1e9 * EFFORT.most_of_budget * plan.max_seconds
    count = int(
        np.clip(
            work / landscape_of(density).work / EFFORT.gradients_a_first_climb, 1, EFFORT.most_first_climbs
        )
    )
    starts = np.array([find_any_start(density, plan.inits, plan.random, POSTERIOR) for _ in range(count)])
    if plan.inits is None and log_density(density, starts[:1] / 10)[0] > -math.inf:
        starts[0] /= 10  # Near zero no link is saturated.
    limited, ones = (
        within_usual_steps(density, starts[:4], EFFORT.steps_of_first_chains),
        np.ones(density.dim),
    )
    climber = Peaks(
        limited, ones, 1e3 * ones, Symmetry(), work / landscape_of(density).work, plan.deadline.part(0.5)
    )
    climber.climb_from(starts)
    if not (peaks := climber.heavy):
        return None
    plan.offer(peaks[0].log_mass, None, "laplace", ROUGH.format("mode"))
    known = peaks[0].normal.at(plan.random.standard_normal((200, density.dim)))
    known[-1] = peaks[0].point
    return _searched(Survey(_limited(density, known, plan), [], known, peaks=peaks[:1]), plan, None)


def _limited(density: Density, known: FloatArray, plan: Plan) -> Density:
    """With a limit on a solver's steps that none of many points in and around the posterior exceeds."""
    if not landscape_of(density).iterates:
        return density
    work = landscape_of(within_usual_steps(density, known[-2:], 1)).work
    count = int(np.clip(1e7 * plan.max_seconds / work, 10, EFFORT.points_within_limit))
    offsets = plan.random.choice(known - known.mean(axis=0), (4, count)).sum(axis=0)
    return within_usual_steps(density, known[-8:], EFFORT.steps_later, known.mean(axis=0) + 0.55 * offsets)


def _first_chains(density: Density, plan: Plan) -> list[Mode]:
    offer_rough_value(density, plan)
    starts = np.array([find_any_start(density, plan.inits, plan.random, POSTERIOR) for _ in range(PIECES)])
    if landscape_of(density).has_steps:  # They shrink the step size, and long trajectories are then no use.
        plan = replace(
            plan, max_treedepth=min(plan.max_treedepth, EFFORT.depth_with_steps + density.dim // 10)
        )
    limited, modes = within_usual_steps(density, starts, EFFORT.steps_of_first_chains), list[Mode]()
    add_pilots(density, modes, run_pilots(limited, plan, list(starts)))
    if overruns(limited, (best := heaviest(modes).points)[::25], 0.3):  # The limit may have held them back.
        modes = []
        add_pilots(density, modes, run_pilots(density, plan, list(plan.random.choice(best, PIECES))))
    return modes


@np.errstate(all="ignore")
def _searched(found: Survey, plan: Plan, live_points: int | None) -> Survey:
    density, known, random = found.density, found.known, plan.random
    landscape = landscape_of(density)
    if landscape.is_concave and live_points is None:
        found.searched_volume = 0.0
        return found
    _refuse_improper(density, known[-1])
    plan.report("searching for other modes")
    seconds = EFFORT.with_hazards if landscape.hazards else EFFORT.usual
    work = 1e9 * min(seconds, EFFORT.most_of_budget * plan.max_seconds)
    if landscape.iterates:  # Far points take many steps, so each start gets a counted budget of them.
        # A function with no branches to climb needs a longer search. A solver is slow, and seldom hides a spike.
        density, work = (
            within_usual_steps(density, known[-8:], EFFORT.steps_of_search),
            work * (2 if landscape.is_opaque else 0.5),
        )
    found.symmetry = find_symmetry(density, landscape.blocks, known, max(work / landscape.work, 64))
    if density.dim > LARGEST_DIM and live_points is None:
        found.starts = branch_starts(density, known[-1], known.std(axis=0), work, random)
        return found
    count = int(np.clip(work / 4 / GRADIENTS_A_DRAW / landscape.work, 8, EFFORT.most_live))
    deadline = plan.deadline.part(0.5)  # Only in case the counts are far out.
    prior = found.prior = prior_draws(density, known, max(count, live_points or 0), random, deadline)
    _sample_nested(found, density, prior, plan, work, live_points, deadline)
    if density.dim <= LARGEST_DIM:
        deadline = plan.deadline.part(0.6)
        seeds = known[:0] if found.nested is None else random.permutation(found.nested.points)
        peaks = find_peaks(density, known, prior.points, seeds, found.symmetry, work, random, deadline)
        if len(landscape.funnel_scales) and found.modes and _are_in_neck(peaks.peaks, found):
            held = find_peaks(
                density, known, prior.points, seeds, peaks.symmetry, work, random, deadline, True
            )
            peaks = held._replace(peaks=sorted([*held.peaks, *peaks.peaks], key=lambda peak: -peak.log_mass))
        found.peaks, found.symmetry = peaks.peaks or found.peaks, peaks.symmetry
        found.count_starts(peaks.climbs, "climbs")
        for peak in found.peaks[:1]:
            _refuse_improper(density, peak.point)
        if deadline.seconds_left() < 0:
            found.problems.append(UNFINISHED)
        # With no hazard, many peaks are only the rough ground of a funnel. Steps are for nested sampling to cover.
        if landscape.hazards and not (
            landscape.has_steps and found.nested is not None and found.nested.is_complete
        ):
            found.unexplored = peaks.unexplored + found.symmetry.log_order
    return found


def _refuse_improper(density: Density, point: FloatArray) -> None:
    for name in overflowing_parameters(density, point):
        raise InferenceError(
            f"the posterior is improper: it rises without end in `{name}`",
            hint=f"give `{name}` a proper prior",
        )


def _are_in_neck(peaks: list[Peak], found: Survey) -> bool:
    """Whether none has about the mass that the chains show."""
    return not peaks or peaks[0].log_mass < least_log_mass(found.density, found.modes) - _RIVAL / 2


def _sample_nested(
    found: Survey,
    density: Density,
    prior: PriorDraws,
    plan: Plan,
    work: float,
    live_points: int | None,
    deadline: Deadline,
) -> None:
    """With as many live points as the `work` allows, if those are enough."""
    points = prior.points
    widths = [np.ptp(np.quantile(each, [0.25, 0.75], axis=0), axis=0) for each in (points, found.known)]
    depth = float(np.log(np.maximum(widths[0] / widths[1], 1)).sum()) + 8 + 2 * math.sqrt(density.dim)
    moves = (density.dim + 3) * (1 if live_points is None else 3)
    evaluations = work / (landscape_of(density).work / 2 + 30 + 5 * density.dim)
    affordable = evaluations / (depth * moves * EFFORT.evaluations_a_move)
    if live_points is None and not min(affordable, len(points)) >= max(EFFORT.fewest_live, 6 * density.dim):
        return
    with deadline.paused():
        load_moves()
    nested = sample_nested(
        density,
        points[: live_points or int(min(affordable, len(points)))],
        prior.reference,
        plan.random,
        plan.workers,
        moves=moves,
        most_evaluations=2 * evaluations if live_points is None else math.inf,
        deadline=deadline,
    )
    if math.isfinite(nested.log_mean):
        found.nested = nested
        found.nested_value = nested.log_mean + prior.log_mass(density, plan.random)
        found.searches.append(f"nested sampling with {nested.live_points:,} live points")


UNFINISHED = "the search for other modes did not end within its share of the budget: raise `max_seconds`"
TOO_MANY_MODES = (
    "the posterior has many modes, and some may have been missed: raise `max_seconds`, or use priors that rule "
    "modes out"
)
