"""Spends posterior draws and proposals, round by round, on the log ratios that bridge and importance sampling use.

The posterior is averaged with its mirror image about the proposal's centre, which removes its skew (warp III of Meng
and Schilling 2002). Where there are several modes, space is divided among them and each region is integrated alone, so
the answer does not depend on how often chains cross from one to another.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from stanlite.errors import InternalError
from stanlite.evidence.methods.bridge.chains import RatioChain, advance, propose
from stanlite.evidence.methods.bridge.meng_wong import Bridged, bridge_ratios
from stanlite.evidence.methods.bridge.partition import BLOCK, Partition
from stanlite.evidence.plan import Plan
from stanlite.evidence.posterior import health
from stanlite.evidence.posterior.given_draws import Given
from stanlite.evidence.posterior.search import ModeSearch, search_modes
from stanlite.evidence.posterior.tuning import adapt_deltas, tuned_chains
from stanlite.inference.modes.starts import Peak, mixture_of
from stanlite.inference.nuts.chain import Chain
from stanlite.numerics.importance import ImportanceEstimate, importance_estimate
from stanlite.numerics.landscape import landscape_of
from stanlite.numerics.logs import log_density
from stanlite.protocols import Density, FloatArray
from stanlite.results.evidence import Estimate

_MOST_PROPOSALS = 30_000_000
_FOR_DIVERGENCES = 0.8  # Of the tolerance.
_DRAWS_ABOUT_PEAKS = 2000
_SHOWN = 8  # Shares of modes.
_LONG, _YIELD = 0.005, 0.6  # Seconds for each coordinate, and a share of the time.
_UNCHECKED = "the chains' mixing has not been checked"
_MARGIN = 1.2  # Overshooting the plan makes it rare that chance decides when to stop.
# A steep wall, as at the edge of a truncation, leaves a few divergences that only very small steps cure.
_FEW_DIVERGENCES, _LAST_ADAPT_DELTA = 0.002, 0.9999


@dataclass
class Ratios:
    """Log ratios of posterior to proposal, by region. `problems` come from the chains, whose `draws` can be had."""

    at_draws: list[FloatArray]
    at_proposals: list[FloatArray]
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    search: ModeSearch | None = None
    bias: float = 0.0  # What divergences and lesser modes may hide.
    draws: Callable[[np.random.Generator, int], FloatArray] | None = None

    @cached_property
    def bridged(self) -> Bridged:
        return bridge_ratios(self.at_draws, self.at_proposals)

    @cached_property
    def importance(self) -> ImportanceEstimate:
        return importance_estimate(self.at_proposals)

    @property
    def proposals(self) -> int:
        return sum(map(len, self.at_proposals))

    def told_in(self, estimate: Estimate) -> Estimate:
        """The estimate, with these problems and notes and those of the search."""
        problems, notes = (*self.problems, *estimate.problems), (*self.notes, *estimate.notes)
        error = math.hypot(estimate.std_error or 0.0, self.bias)
        estimate = replace(
            estimate, std_error=error, bias=self.bias, problems=problems, notes=notes, draws=self.draws
        )
        if self.search is None:
            return estimate
        if symmetry := self.search.survey.symmetry:
            estimate = replace(estimate, notes=(*notes, symmetry.note))
        return self.search.survey.told_in(estimate)


Error = Callable[[Ratios], float]  # The standard error that is to reach the tolerance.


def gather_ratios(density: Density, plan: Plan, given: Given | None, error_of: Error) -> Ratios:
    """Sample until the tolerance is reached and the chains have mixed, or the budget is spent."""
    if given is not None:
        return _with_given_draws(density, plan, given, error_of)
    return ratios_by_chains(search_modes(density, plan), plan, error_of)


def ratios_by_chains(search: ModeSearch, plan: Plan, error_of: Error, may_yield: bool = False) -> Ratios:
    """If it `may_yield`, troubled chains leave time for another estimator."""
    density, plan = search.survey.density, plan.with_share(1.0)
    partition = Partition(density, search.modes, search.survey.symmetry, plan.random)
    per_mode = health.PIECES if len(search.modes) == 1 else 2
    *gentler, last = adapt_deltas(plan, search.modes)
    # Each acceptance rate, with the largest share of divergences at which the next is worth trying.
    attempts = [(adapt_delta, 1.0) for adapt_delta in gentler]
    attempts += [(last, 0.0)] if plan.adapt_delta else [(last, _FEW_DIVERGENCES), (_LAST_ADAPT_DELTA, 0.0)]
    for adapt_delta, curable in attempts:
        chains = [
            c for mode in search.modes for c in tuned_chains(density, plan, mode, per_mode, adapt_delta)
        ]
        ratios = _spend(partition, chains, plan, search, error_of, curable, may_yield)
        if ratios is not None:
            return ratios
    raise InternalError("the last attempt gave up")


def _spend(
    partition: Partition,
    chains: Sequence[Chain],
    plan: Plan,
    search: ModeSearch,
    error_of: Error,
    curable: float,
    may_yield: bool,
) -> Ratios | None:
    """Sample until the error is small enough. None if at most the share `curable` diverges, with time to retry."""
    runs = [
        RatioChain(chain, plan.random.spawn(1)[0], np.empty((0, partition.density.dim))) for chain in chains
    ]
    began = plan.seconds_left()
    # A funnel can hide much mass behind a few divergences. Elsewhere they need only widen the error.
    harmless = 0.0 if landscape_of(partition.density).has_funnel else _FOR_DIVERGENCES * plan.target
    fitted_on = sum(len(mode.points) for mode in search.modes)
    used = _advance(runs, partition, plan, plan.iter_sampling, at_least=100)
    while True:
        is_early = plan.share_left() > 0.7
        divergences = sum(s.divergent for s in runs), sum(s.transitions for s in runs)
        problems, notes = health.judge_divergences(*divergences, harmless)
        bias = 0.0 if problems else min(health.MASS_A_DIVERGENCE * divergences[0] / divergences[1], harmless)
        if (
            problems
            and plan.seconds_left() > 2 * (began - plan.seconds_left())
            and divergences[0] <= curable * divergences[1]
        ):
            return None
        ratios = Ratios(
            _by_region([batch for run in runs for batch in run.at_draws]),
            _by_region([batch for run in runs for batch in run.at_proposals]),
            problems,
            notes,
            search,
            bias=bias,
        )
        bridged, error = ratios.bridged, math.hypot(error_of(ratios), bias)
        plan.report(f"{used * len(runs)} draws: log integral {bridged.value:.4f} ± {error:.2g}", error)
        kept = np.concatenate([run.kept for run in runs])
        spent = plan.out_of_time() or ratios.proposals > _MOST_PROPOSALS
        is_long = plan.deadline.seconds_spent() > _LONG * (30 + kept.shape[1])  # R-hat is then cheap.
        is_due = spent or error <= plan.target or is_long
        mixing = partition.mixing_problems(kept, bridged.shares) if is_due else [_UNCHECKED]
        doubts = [*problems, *mixing, *bridged.problems]
        doubts += ratios.importance.problems if is_long else []
        plan.offer(bridged.value, error, "bridge", *doubts, *search.survey.problems)
        spent |= may_yield and is_due and bool(doubts) and plan.share_left() < _YIELD
        growth, needs_draws = _MARGIN * (error**2 - bias**2) / (plan.target**2 - bias**2), False
        if spent or error <= plan.target:
            if spent or not mixing or problems:  # More draws do not cure divergences.
                break
            growth, needs_draws = 2.0, True
        more = min(max(growth, 1.3), 4.0) - 1
        # A better fit is worth the draws that it uses up, while they are a small part of all that are needed.
        if growth > 8 and len(kept) >= 1.9 * fitted_on and is_early and partition.gains_from_draws:
            partition.refit(kept)
            fitted_on = len(kept)
            for run in runs:
                run.at_draws, run.at_proposals = [], []
            used = _advance(runs, partition, plan, 3 * used, at_least=100)
        elif needs_draws or _draws_pay(ratios, partition, used * sum(run.leapfrogs for run in runs)):
            used += _advance(runs, partition, plan, math.ceil(used * more), at_least=0)
        else:
            _propose(runs, partition, plan, math.ceil(ratios.proposals * more / len(runs)))
    if len(search.modes) > 1:
        shares = ", ".join(f"{share:.3g}" for share in bridged.shares[:_SHOWN]) + ", ..." * (
            len(bridged.shares) > _SHOWN
        )
        notes.append(f"the integral is a sum over {len(search.modes)} modes, with shares {shares}")
    missed = _missed_about_peaks(partition, ratios, search.survey.peaks, plan)
    if math.hypot(error, missed) > max(plan.target, 1.1 * error):
        problems.append(
            f'{missed:.1%} of the posterior lies about modes that the chains do not stay in: use "auto"'
        )
    ratios.bias = math.hypot(bias, missed)
    problems += [*mixing, *bridged.problems, *plan.shortfall(error)]
    ratios.draws = partial(partition.drawn, kept, bridged.shares)
    return ratios


@np.errstate(all="ignore")
def _missed_about_peaks(partition: Partition, ratios: Ratios, peaks: Sequence[Peak], plan: Plan) -> float:
    """The share of the mass that is about the lesser peaks and beyond every draw, less what chance would leave there.

    A chain from a shallow mode may leave it in warm-up, and others never enter it.
    """
    if len(peaks) < 2:
        return 0.0
    mixture = mixture_of(peaks[1:])
    points = mixture.draw(plan.random, max(int(_DRAWS_ABOUT_PEAKS / partition.cost), 100))
    greatest = [
        (draws if len(draws) else proposals).max()
        for draws, proposals in zip(ratios.at_draws, ratios.at_proposals, strict=True)
    ]
    log_share = partition.mass_beyond(points, mixture.log_density(points), greatest) - ratios.bridged.value
    return max(math.exp(min(log_share, 0.0)) - 2 / max(ratios.bridged.effective_draws, 1.0), 0.0)


def _draws_pay(ratios: Ratios, partition: Partition, leapfrogs: float) -> bool:
    """Whether draws cut the variance more cheaply than proposals do, or the weights have no variance."""
    share = ratios.bridged.variance_from_draws
    return share * ratios.proposals * partition.cost > (1 - share) * leapfrogs or bool(
        ratios.importance.problems
    )


def _with_given_draws(density: Density, plan: Plan, given: Given, error_of: Error) -> Ratios:
    """Fit on the first half of each chain, bridge on the second, and add only proposals."""
    draws = given.points
    half = draws.shape[1] // 2
    search = search_modes(density, plan, draws[:, :half])
    density, symmetry = search.survey.density, search.survey.symmetry
    partition = Partition(density, search.modes[:1], symmetry, plan.random)
    points = symmetry.folded(np.concatenate(draws[:, half:]))
    at_draws = partition.at_draws(points, log_density(density, points))
    batches: list[list[FloatArray]] = []
    count, ratios = math.ceil(len(points) / partition.cost), None
    while ratios is None or (error_of(ratios) > plan.target and _more_proposals_help(ratios, plan)):
        batches += plan.workers.map(
            partial(partition.at_proposals, count=count), plan.random.spawn(health.PIECES)
        )
        ratios = Ratios(at_draws, _by_region(batches), search=search)
        count = ratios.proposals // health.PIECES
    ratios.problems, ratios.notes = health.judge_divergences(given.divergent, draws.shape[0] * draws.shape[1])
    ratios.problems += health.mixing_problems(
        symmetry.folded(np.concatenate(draws)), density.coordinate_names
    )
    ratios.problems += [*_missed_modes(search), *ratios.bridged.problems]
    if (error := error_of(ratios)) > plan.target and not plan.out_of_time():
        ratios.problems.append(
            f"these draws give a standard error of {error:.2g}, above {plan.target:.2g}: "
            "give more, or leave out `draws`, or raise `tolerance`"
        )
    else:
        ratios.problems += plan.shortfall(error)
    return ratios


def _more_proposals_help(ratios: Ratios, plan: Plan) -> bool:
    # Far more proposals than this would leave the draws no say, and the error would rest on rare weights.
    limit = min(_MOST_PROPOSALS, 1000 * ratios.bridged.effective_draws)
    return 2 * ratios.proposals <= limit and not plan.out_of_time()


def _missed_modes(search: ModeSearch) -> list[str]:
    if len(search.modes) == 1:
        return []
    return ["the posterior has a mode that these draws miss: leave out `draws`, and each mode is sampled"]


def _advance(runs: Sequence[RatioChain], partition: Partition, plan: Plan, count: int, at_least: int) -> int:
    """Add up to `count` draws to each chain, in slices between which the clock is read. Gives how many."""
    done = 0
    while done < count and (done < at_least or not plan.out_of_time()):
        size = min(max(500, runs[0].transitions // 8), max(250, 2 * BLOCK // partition.density.dim))
        size = at_least if plan.out_of_time() and at_least else min(size, count - done)
        advance(runs, partition, plan, size)
        done += size
    return done


def _propose(runs: Sequence[RatioChain], partition: Partition, plan: Plan, count: int) -> None:
    """Add up to `count` proposals to each chain, in slices between which the clock is read."""
    size = max(200, int(4 * BLOCK / partition.density.dim / partition.cost))
    for done in range(0, count, size):
        if not plan.out_of_time():
            propose(runs, partition, plan, min(size, count - done))


def _by_region(batches: Sequence[Sequence[FloatArray]]) -> list[FloatArray]:
    return [np.concatenate(parts) for parts in zip(*batches, strict=True)]
