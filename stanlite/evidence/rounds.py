"""Spends posterior draws and proposals, round by round, on the log ratios that bridge and importance sampling use.

The posterior is averaged with its mirror image about the proposal's centre, which removes its skew (warp III of Meng
and Schilling 2002). Where there are several modes, space is divided among them and each cell is integrated alone, so
the answer does not depend on how often chains cross from one to another.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from stanlite.errors import InternalError
from stanlite.evidence import health
from stanlite.evidence.cells import BLOCK, Cells
from stanlite.evidence.given_draws import Given
from stanlite.evidence.plan import Plan
from stanlite.evidence.streams import Stream, advance, propose
from stanlite.evidence.survey import Survey, survey_posterior
from stanlite.evidence.tuning import adapt_deltas, tuned_chains
from stanlite.inference.nuts.chain import Chain
from stanlite.numerics.logs import log_density
from stanlite.numerics.meng_wong import Bridged, bridge_ratios
from stanlite.numerics.weights import Weighed, weigh
from stanlite.protocols import Density, FloatArray

_MOST_PROPOSALS = 30_000_000
_MARGIN = 1.2  # Overshooting the plan makes it rare that chance decides when to stop.
# A steep wall, as at the edge of a truncation, leaves a few divergences that only very small steps cure.
_FEW_DIVERGENCES, _LAST_ADAPT_DELTA = 0.002, 0.9999


@dataclass
class Ratios:
    """Log ratios of posterior to proposal, for each cell. The problems are those of the draws and of the survey."""

    at_draws: list[FloatArray]
    at_proposals: list[FloatArray]
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @cached_property
    def bridged(self) -> Bridged:
        return bridge_ratios(self.at_draws, self.at_proposals)

    @cached_property
    def weighed(self) -> Weighed:
        return weigh(self.at_proposals)

    @property
    def proposals(self) -> int:
        return sum(map(len, self.at_proposals))


Error = Callable[[Ratios], float]  # The standard error that is to reach the tolerance.


def gather_ratios(density: Density, plan: Plan, given: Given | None, error_of: Error) -> Ratios:
    """Sample until the tolerance is reached and the chains have mixed, or the budget is spent."""
    if given is not None:
        return _with_given_draws(density, plan, given, error_of)
    survey = survey_posterior(density, plan)
    cells = Cells(density, survey.modes, plan.random)
    per_mode = health.PIECES if len(survey.modes) == 1 else 2
    *gentler, last = adapt_deltas(plan, survey.modes)
    # Each acceptance rate, with the largest share of divergences at which the next is worth trying.
    attempts = [(adapt_delta, 1.0) for adapt_delta in gentler]
    attempts += [(last, 0.0)] if plan.adapt_delta else [(last, _FEW_DIVERGENCES), (_LAST_ADAPT_DELTA, 0.0)]
    for adapt_delta, curable in attempts:
        chains = [
            c for mode in survey.modes for c in tuned_chains(density, plan, mode, per_mode, adapt_delta)
        ]
        ratios = _spend(cells, chains, plan, survey, error_of, curable)
        if ratios is not None:
            return ratios
    raise InternalError("the last attempt gave up")


def _spend(
    cells: Cells, chains: Sequence[Chain], plan: Plan, survey: Survey, error_of: Error, curable: float
) -> Ratios | None:
    """None if the chains diverge, in at most the share `curable`, while there is time to try smaller steps."""
    streams = [Stream(chain, plan.random.spawn(1)[0], np.empty((0, cells.density.dim))) for chain in chains]
    fitted_on = sum(len(mode.points) for mode in survey.modes)
    used = _advance(streams, cells, plan, plan.iter_sampling, at_least=100)
    while True:
        is_early = plan.seconds_left() > 0.7 * plan.max_seconds
        divergences = sum(s.divergent for s in streams), sum(s.transitions for s in streams)
        problems, notes = health.judge_divergences(*divergences)
        if problems and is_early and divergences[0] <= curable * divergences[1]:
            return None
        ratios = Ratios(
            _by_cell([batch for stream in streams for batch in stream.at_draws]),
            _by_cell([batch for stream in streams for batch in stream.at_proposals]),
            problems,
            notes,
        )
        bridged, error = ratios.bridged, error_of(ratios)
        plan.report(f"{used * len(streams)} draws: log integral {bridged.value:.4f} ± {error:.2g}", error)
        kept = np.concatenate([stream.kept for stream in streams])
        spent = plan.out_of_time() or ratios.proposals > _MOST_PROPOSALS
        growth, needs_draws = _MARGIN * (error / plan.target) ** 2, False
        if spent or error <= plan.target:
            mixing = cells.mixing_problems(kept, bridged.shares)
            if spent or not mixing or problems:  # More draws do not cure divergences.
                break
            growth, needs_draws = 2.0, True
        more = min(max(growth, 1.3), 4.0) - 1
        # A better fit is worth the draws that it uses up, while they are a small part of all that are needed.
        if growth > 8 and len(kept) >= 1.9 * fitted_on and is_early and cells.gains_from_draws:
            cells.refit(kept)
            fitted_on = len(kept)
            for stream in streams:
                stream.at_draws, stream.at_proposals = [], []
            used = _advance(streams, cells, plan, 3 * used, at_least=100)
        elif needs_draws or _draws_pay(ratios, cells, used * sum(stream.leapfrogs for stream in streams)):
            used += _advance(streams, cells, plan, math.ceil(used * more), at_least=0)
        else:
            _propose(streams, cells, plan, math.ceil(ratios.proposals * more / len(streams)))
    if len(survey.modes) > 1:
        shares = ", ".join(f"{share:.3g}" for share in bridged.shares)
        notes.append(f"the integral is a sum over {len(survey.modes)} modes, with shares {shares}")
    problems += [*mixing, *survey.problems, *bridged.problems, *plan.shortfall(error)]
    return ratios


def _draws_pay(ratios: Ratios, cells: Cells, leapfrogs: float) -> bool:
    """Whether draws cut the variance more cheaply than proposals do, or the weights have no variance."""
    share = ratios.bridged.variance_from_draws
    return share * ratios.proposals * cells.cost > (1 - share) * leapfrogs or bool(ratios.weighed.problems)


def _with_given_draws(density: Density, plan: Plan, given: Given, error_of: Error) -> Ratios:
    """Fit on the first half of each chain, bridge on the second, and add only proposals."""
    draws = given.points
    half = draws.shape[1] // 2
    survey = survey_posterior(density, plan, draws[:, :half])
    cells = Cells(density, survey.modes[:1], plan.random)
    points = np.concatenate(draws[:, half:])
    at_draws = cells.at_draws(points, log_density(density, points))
    batches: list[list[FloatArray]] = []
    count, ratios = math.ceil(len(points) / cells.cost), None
    while ratios is None or (error_of(ratios) > plan.target and _more_proposals_help(ratios, plan)):
        batches += plan.workers.map(
            partial(cells.at_proposals, count=count), plan.random.spawn(health.PIECES)
        )
        ratios = Ratios(at_draws, _by_cell(batches))
        count = ratios.proposals // health.PIECES
    ratios.problems, ratios.notes = health.judge_divergences(given.divergent, draws.shape[0] * draws.shape[1])
    ratios.problems += health.mixing_problems(np.concatenate(draws), density.coordinate_names)
    ratios.problems += [*_missed_modes(survey), *survey.problems, *ratios.bridged.problems]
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


def _missed_modes(survey: Survey) -> list[str]:
    if len(survey.modes) == 1:
        return []
    return ["the posterior has a mode that these draws miss: leave out `draws`, and each mode is sampled"]


def _advance(streams: Sequence[Stream], cells: Cells, plan: Plan, count: int, at_least: int) -> int:
    """Add up to `count` draws to each chain, in slices between which the clock is read. Gives how many."""
    done = 0
    while done < count and (done < at_least or not plan.out_of_time()):
        size = min(max(500, streams[0].transitions // 8), max(250, 2 * BLOCK // cells.density.dim))
        size = at_least if plan.out_of_time() and at_least else min(size, count - done)
        advance(streams, cells, plan, size)
        done += size
    return done


def _propose(streams: Sequence[Stream], cells: Cells, plan: Plan, count: int) -> None:
    """Likewise, proposals alone."""
    size = max(200, int(4 * BLOCK / cells.density.dim / cells.cost))
    for done in range(0, count, size):
        if not plan.out_of_time():
            propose(streams, cells, plan, min(size, count - done))


def _by_cell(batches: Sequence[Sequence[FloatArray]]) -> list[FloatArray]:
    return [np.concatenate(parts) for parts in zip(*batches, strict=True)]
