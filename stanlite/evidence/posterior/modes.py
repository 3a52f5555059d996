"""A first look at the posterior: tuned chains, and a search for the modes that they missed.

Short chains run from distant starts. One that settles where no known mode's draws go, at a
density that could matter, is followed up by a full chain.
"""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from stanlite.errors import InferenceError, StanliteError
from stanlite.evidence.plan import Plan
from stanlite.evidence.posterior.health import PIECES
from stanlite.evidence.posterior.pilots import PILOT_DRAWS, Pilot, best_of, run_pilots
from stanlite.inference.nuts.chain import Chain
from stanlite.numerics.bimodality import split_between_modes
from stanlite.numerics.logs import log_density
from stanlite.numerics.multistart import affordable_radius, other_modes
from stanlite.numerics.proposals.elliptical import Proposal, fit_proposal
from stanlite.numerics.proposals.transported import Bijection
from stanlite.numerics.starts import find_start
from stanlite.protocols import POSTERIOR, Density, FloatArray, Weights
from stanlite.results.chains import ChainDraws

_FEWEST_DRAWS = 20
_SHORT_CHAINS = 24
_MOST_SHORT_CHAINS = 192
_START_RADII = (2.0, 5.0, 15.0, 50.0, 15.0, 150.0)
_FEW_DIMENSIONS = 50  # With which short chains are cheap, and twice as many go.
_MOST_FOLLOW_UPS = 32
_MOST_MODES_WHEN_LATE = 32  # The work on them grows as their square, and the answer is unreliable anyway.
_LARGEST_FOR_MULTISTART = 200  # Dimensions.
_SPIKE = 5.0  # In log density.
_NEGLIGIBLE = 15.0  # A mode whose log mass is this far below the greatest is left out.


@dataclass(slots=True)
class Mode:
    """A region that some chains stay in: their draws end to end, and a fit to them."""

    points: FloatArray
    proposal: Proposal
    typical_density: float
    log_mass: float  # Rough.
    pilots: list[Pilot] = field(default_factory=list)
    visits: int = 0

    @property
    def transport(self) -> Bijection | None:
        return best_of(self.pilots).transport if self.pilots else None


@dataclass(frozen=True, slots=True)
class ModeSearch:
    """The modes whose mass is not negligible, in decreasing order of mass, and any problem with the search."""

    modes: list[Mode]
    problems: list[str]


def search_modes(density: Density, plan: Plan, given: FloatArray | None = None) -> ModeSearch:
    """Find the modes, from new chains or from `given` (chains, draws, dim), whose mode then comes first."""
    if given is None:
        starts = [find_start(density, plan.inits, plan.random, POSTERIOR) for _ in range(PIECES)]
        modes: list[Mode] = []
        _add_pilots(density, modes, run_pilots(density, plan, starts))
    else:
        modes = [_describe(density, np.concatenate(given), [])]
    _add_spike(density, plan, modes)
    radius = affordable_radius(density, modes[0].points)
    problems = _add_multistart_modes(density, plan, modes, radius) or _add_short_chain_modes(
        density, plan, modes, radius
    )
    kept, others = (modes[:1], modes[1:]) if given is not None else ([], modes)
    kept += sorted(_significant(modes, others), key=lambda mode: -mode.log_mass)
    if problems and plan.out_of_time() and len(kept) > _MOST_MODES_WHEN_LATE:
        kept, problems = kept[:_MOST_MODES_WHEN_LATE], list(dict.fromkeys([_TOO_MANY_MODES, *problems]))
    plan.report(f"found {len(kept)} mode{'s' * (len(kept) > 1)}")
    return ModeSearch(kept, problems)


def _add_pilots(density: Density, modes: list[Mode], pilots: Sequence[Pilot]) -> None:
    """Put each chain, or each part of one that moved between modes, with a mode that it overlaps or a new one."""
    groups: list[list[Pilot]] = []
    for pilot in (part for whole in pilots for part in _parts(density, whole)):
        points = pilot.draws.points
        home = next((i for i, mode in enumerate(modes) if not _apart(points, mode.points)), None)
        if home is not None:
            known = modes[home]
            if known.pilots and len(known.points) < PIECES * PILOT_DRAWS:
                modes[home] = _describe(
                    density, np.concatenate([known.points, points]), [*known.pilots, pilot]
                )
            modes[home].visits = known.visits + 1
        elif group := next((g for g in groups if not _apart(points, g[0].draws.points)), None):
            group.append(pilot)
        else:
            groups.append([pilot])
    for group in groups:
        try:
            modes.append(_describe(density, np.concatenate([pilot.draws.points for pilot in group]), group))
        except InferenceError:  # A chain that is stuck describes no mode, but it may be all that there is.
            if not modes and group is groups[-1]:
                raise


def _add_spike(density: Density, plan: Plan, modes: list[Mode]) -> None:
    """A narrow mode inside a broad one attracts no chain, but usually lies at the broad one's centre or at zero."""
    broad = modes[0]
    places = np.array([broad.points.mean(axis=0), np.zeros(density.dim)])
    heights = np.full(len(places), -np.inf)
    for row, place in enumerate(places):
        with contextlib.suppress(StanliteError):  # Zero may be a point where the program fails.
            heights[row] = log_density(density, place[None])[0]
    with contextlib.suppress(StanliteError):
        # A normal's mode is half the dimension above its draws.
        if heights.max() > broad.typical_density + density.dim / 2 + _SPIKE:
            (pilot,) = run_pilots(density, plan, [places[heights.argmax()]])
            highest = log_density(density, broad.points).max()
            if np.quantile(pilot.draws.statistic("lp__"), 0.1) > highest:
                modes.append(_describe(density, pilot.draws.points, [pilot]))
                modes[-1].visits = broad.visits


def _parts(density: Density, pilot: Pilot) -> list[Pilot]:
    """A chain's draws, divided among the modes it visited. Crossings are too rare to weigh the two sides well."""
    points, statistics = pilot.draws.points, pilot.draws.statistics
    side = split_between_modes(density, points)
    if side is None:
        return [pilot]
    halves = (replace(pilot, draws=ChainDraws(points[rows], statistics[rows])) for rows in (side, ~side))
    return [part for half in halves for part in _parts(density, half) if len(part.draws) >= _FEWEST_DRAWS]


def _describe(density: Density, points: FloatArray, pilots: list[Pilot]) -> Mode:
    terms, gradients = density.terms_and_gradients(points, POSTERIOR)
    proposal = fit_proposal(points, gradients)
    log_mass = float(np.median(terms[:, 0] - proposal.log_density(points)))
    return Mode(points, proposal, float(np.median(terms[:, 0])), log_mass, pilots, len(pilots))


def _apart(ours: FloatArray, theirs: FloatArray, tail: float = 0.02) -> bool:
    """Whether, in some coordinate, two sets of draws overlap at most in their tails."""
    (our_low, our_high), (low, high) = (np.quantile(x, [tail, 1 - tail], axis=0) for x in (ours, theirs))
    return bool(((our_low > high) | (our_high < low)).any())


def _significant(modes: Sequence[Mode], among: Sequence[Mode]) -> list[Mode]:
    greatest = max(mode.log_mass for mode in modes)
    return [mode for mode in among if mode.log_mass > greatest - _NEGLIGIBLE]


def _add_multistart_modes(density: Density, plan: Plan, modes: list[Mode], radius: float) -> list[str]:
    """Add the modes around the maxima that multistart optimisation finds."""

    def is_known(points: FloatArray) -> np.ndarray:
        near = [
            mode.proposal.squared_radii(points) < density.dim + 3 * math.sqrt(density.dim) for mode in modes
        ]
        return np.asarray(np.any(near, axis=0))

    if density.dim > _LARGEST_FOR_MULTISTART or plan.out_of_time():
        return []
    best = max(modes, key=lambda mode: mode.log_mass)
    floor, seconds = best.typical_density - _NEGLIGIBLE, plan.seconds_left() / 5
    draw_prior = partial(_prior_draws, density, best.points[-1], plan.random)
    maxima = other_modes(density, best.points, draw_prior, is_known, floor, radius, seconds, plan.random)
    if maxima is None:
        plan.notes.append(_MULTISTART_GIVEN_UP)
    for maximum in maxima or []:
        if not plan.out_of_time() and not is_known(maximum[None])[0]:
            try:
                _add_pilots(density, modes, run_pilots(density, plan, [maximum]))
            except InferenceError as failure:
                return [f"a chain from a distant peak failed: {failure.problem}"]
    return []


def _prior_draws(density: Density, start: FloatArray, random: np.random.Generator, count: int) -> FloatArray:
    try:
        chain = Chain(density, start, random, weights=Weights(likelihood=0.0), max_treedepth=3)
        chain.warm_up(100)
        return chain.draw(count).points
    except StanliteError:  # The prior may be flat.
        return np.empty((0, density.dim))


def _add_short_chain_modes(density: Density, plan: Plan, modes: list[Mode], radius: float) -> list[str]:
    """Add the modes that short chains find. A mode found only once suggests others, so the search goes on."""
    sent = follow_ups = 0
    first = _SHORT_CHAINS * (2 if density.dim <= _FEW_DIMENSIONS else 1)
    while sent < _MOST_SHORT_CHAINS:
        best = max(modes, key=lambda mode: mode.log_mass)
        tasks = enumerate(plan.random.spawn(max(sent, first)))
        short_chain = partial(_short_chain, density, plan, best.points, radius)
        reports = plan.workers.map(short_chain, tasks)
        sent += len(reports)
        if plan.out_of_time():
            return ["the budget ran out before the search for other modes ended: raise `max_seconds`"]
        found = [report for report in reports if report is not None]
        for points, height in sorted(found, key=lambda report: -report[1]):
            if home := next((mode for mode in modes if _belongs(points, mode)), None):
                home.visits += 1
            elif _could_matter(points, height, max(modes, key=lambda mode: mode.log_mass)):
                follow_ups += 1
                if follow_ups > _MOST_FOLLOW_UPS or plan.out_of_time():
                    return [_TOO_MANY_MODES]
                try:
                    _add_pilots(density, modes, run_pilots(density, plan, [points[-1]]))
                except InferenceError as failure:
                    return [f"a chain from a distant start failed: {failure.problem}"]
        significant = _significant(modes, modes)
        if len(significant) == 1 or (min(mode.visits for mode in significant) > 2 and sent > first):
            return []
    return [_TOO_MANY_MODES] if min(mode.visits for mode in significant) < 2 else []


_MULTISTART_GIVEN_UP = (
    "only short chains looked for other modes, since the optimiser runs that find narrow ones took too long: "
    "raise `max_seconds` to allow them"
)
_TOO_MANY_MODES = (
    "the posterior has several modes, and some may have been missed: if labels can switch, order the "
    "components (`ordered`); otherwise raise `max_seconds`, or use priors that rule modes out"
)


def _short_chain(
    density: Density, plan: Plan, known: FloatArray, farthest: float, task: tuple[int, np.random.Generator]
) -> tuple[FloatArray, float] | None:
    """A short chain's last points and log density. Half start from the prior, half in ever wider boxes."""
    index, random = task
    if plan.out_of_time():
        return None
    try:
        start = find_start(
            density, min(farthest, _START_RADII[index // 2 % len(_START_RADII)]), random, POSTERIOR
        )
        if index % 2:
            start = _from_prior(density, known, start, random)
        metric = known.var(axis=0)
        chain = Chain(density, start, random, inverse_metric=metric, max_treedepth=5, deadline=plan.deadline)
        chain.warm_up(70, adapt_delta=0.65, adapt_metric=False)
        draws = chain.draw(30, at_least=1)
    except StanliteError:  # Far from the posterior a program may fail in ways that say nothing about it.
        return None
    return draws.points, float(draws.statistic("lp__")[-1])


def _from_prior(
    density: Density, known: FloatArray, fallback: FloatArray, random: np.random.Generator
) -> FloatArray:
    try:
        start = known[random.integers(len(known))]
        chain = Chain(density, start, random, weights=Weights(likelihood=0.0), max_treedepth=3)
        chain.warm_up(30, adapt_metric=False)
    except InferenceError:  # The prior is flat.
        return fallback
    return chain.position if np.isfinite(log_density(density, chain.position[None])[0]) else fallback


def _belongs(points: FloatArray, mode: Mode) -> bool:
    """Whether a short chain is among a mode's draws, both in each coordinate and in distance from the centre."""
    reach = mode.proposal.squared_radii(mode.points).max()
    return not _apart(points, mode.points, 0.002) and mode.proposal.squared_radii(points).min() < 1.5 * reach


def _could_matter(points: FloatArray, height: float, best: Mode) -> bool:
    """Whether a short chain's density, allowing for the room that it found, is near the best mode's."""
    with np.errstate(all="ignore"):
        room = np.log(points.std(axis=0) / best.points.std(axis=0)).sum()
    margin = _NEGLIGIBLE + 2 * math.sqrt(points.shape[1])
    return bool(height + max(room, 0.0) > best.typical_density - margin)
