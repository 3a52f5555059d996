"""Warp-III bridge sampling (Meng and Wong 1996; Meng and Schilling 2002).

The posterior is averaged with its mirror image about the proposal's centre, which removes its skew. Where
there are several modes, space is divided among them and each cell is bridged alone, so the answer does not
depend on how often chains cross from one to another.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from stanlite.errors import InternalError
from stanlite.evidence import health
from stanlite.evidence.cells import BLOCK, Cells
from stanlite.evidence.given_draws import Given
from stanlite.evidence.logs import log_density
from stanlite.evidence.meng_wong import Bridged, bridge_ratios
from stanlite.evidence.plan import Plan
from stanlite.evidence.result import Estimate
from stanlite.evidence.survey import Survey, survey_posterior
from stanlite.evidence.tuning import adapt_deltas, tuned_chains
from stanlite.inference.chain import Chain
from stanlite.inference.threads import map_on_threads
from stanlite.protocols import Density, FloatArray

_KEPT_DRAWS = 5000  # For each chain, for R-hat and refitting.
_MOST_PROPOSALS = 30_000_000
_MARGIN = 1.2  # Overshooting the plan makes it rare that chance decides when to stop.


@dataclass(slots=True)
class _Stream:
    """One chain with its share of the proposals. The ratios are lists of batches, each a list by cell."""

    chain: Chain
    random: np.random.Generator
    kept: FloatArray
    stride: int = 1
    transitions: int = 0
    divergent: int = 0
    at_draws: list[list[FloatArray]] = field(default_factory=list)
    at_proposals: list[list[FloatArray]] = field(default_factory=list)

    def advance(self, cells: Cells, count: int) -> None:
        draws = self.chain.draw(count)
        self.kept = np.concatenate([self.kept, draws.points[-self.transitions % self.stride :: self.stride]])
        while len(self.kept) > _KEPT_DRAWS:
            self.kept, self.stride = self.kept[::2], 2 * self.stride
        self.transitions += count
        self.divergent += int(draws.statistic("divergent__").sum())
        self.at_draws.append(cells.at_draws(draws.points, draws.statistic("lp__")))
        # A proposal costs about one leapfrog step, so this spends about as much on each kind of draw.
        proposals = count * np.clip(draws.statistic("n_leapfrog__").mean(), 4, 64)
        self.at_proposals.append(cells.at_proposals(self.random, int(proposals)))


def bridge(density: Density, plan: Plan, *, given: Given | None = None) -> Estimate:
    """Sample until the tolerance is reached and the chains have mixed, or the budget is spent."""
    if given is not None:
        return _with_given_draws(density, plan, *given)
    survey = survey_posterior(density, plan)
    cells = Cells(density, survey.modes)
    per_mode = health.PIECES if len(survey.modes) == 1 else 2
    *gentler, last = adapt_deltas(plan, survey.modes)
    for adapt_delta in (*gentler, last):
        chains = [
            c for mode in survey.modes for c in tuned_chains(density, plan, mode, per_mode, adapt_delta)
        ]
        estimate = _spend(cells, chains, plan, survey, may_give_up=adapt_delta != last)
        if estimate is not None:
            return estimate
    raise InternalError("the last attempt gave up")


def _spend(
    cells: Cells, chains: Sequence[Chain], plan: Plan, survey: Survey, may_give_up: bool
) -> Estimate | None:
    """Run in rounds. None if the chains diverge while there is still time to try smaller steps."""
    density = cells.density
    streams = [_Stream(chain, plan.random.spawn(1)[0], np.empty((0, density.dim))) for chain in chains]
    fitted_on, wanted, used = sum(len(mode.points) for mode in survey.modes), plan.iter_sampling, 0
    while True:
        used += _advance(streams, cells, plan, wanted - used, at_least=0 if used else 100)
        is_early = plan.seconds_left() > 0.7 * plan.max_seconds
        divergences = sum(s.divergent for s in streams), sum(s.transitions for s in streams)
        problems, notes = health.judge_divergences(*divergences)
        if problems and may_give_up and is_early:
            return None
        at_draws = _by_cell([batch for stream in streams for batch in stream.at_draws])
        at_proposals = _by_cell([batch for stream in streams for batch in stream.at_proposals])
        bridged = bridge_ratios(at_draws, at_proposals)
        plan.report(f"{used * len(streams)} draws: {bridged.value:.4f} ± {bridged.std_error:.2g}")
        kept = np.concatenate([stream.kept for stream in streams])
        spent = plan.out_of_time() or sum(map(len, at_proposals)) > _MOST_PROPOSALS
        growth = _MARGIN * (bridged.std_error / plan.target) ** 2
        if spent or bridged.std_error <= plan.target:
            mixing = cells.mixing_problems(kept, bridged.shares)
            if spent or not mixing:
                break
            growth = 2.0
        # A better fit is worth the draws that it uses up, while they are a small part of all that are needed.
        if growth > 8 and len(kept) >= 1.9 * fitted_on and is_early:
            cells.refit(kept)
            fitted_on = len(kept)
            for stream in streams:
                stream.at_draws, stream.at_proposals = [], []
            wanted, used = 3 * used, 0
        else:
            wanted = math.ceil(used * min(max(growth, 1.3), 4.0))
    if len(survey.modes) > 1:
        shares = ", ".join(f"{share:.3g}" for share in bridged.shares)
        notes.append(f"the integral is a sum over {len(survey.modes)} modes, with shares {shares}")
    problems += [*mixing, *survey.problems, *bridged.problems, *plan.shortfall(bridged.std_error)]
    return Estimate(bridged.value, bridged.std_error, tuple(problems), tuple(notes))


def _with_given_draws(density: Density, plan: Plan, draws: FloatArray, divergent: int) -> Estimate:
    """Fit on the first half of each of (chains, draws, dim), bridge on the second, and add only proposals."""
    half = draws.shape[1] // 2
    survey = survey_posterior(density, plan, draws[:, :half])
    cells = Cells(density, survey.modes[:1])
    points = np.concatenate(draws[:, half:])
    at_draws = cells.at_draws(points, log_density(density, points))
    batches: list[list[FloatArray]] = []
    count, bridged = len(points), None
    while bridged is None or _more_proposals_help(bridged, plan, 2 * count * health.PIECES):
        batches += map_on_threads(
            lambda random, n=count: cells.at_proposals(random, n),  # type: ignore[misc]
            plan.random.spawn(health.PIECES),
            plan.threads,
        )
        bridged = bridge_ratios(at_draws, _by_cell(batches))
        count = sum(len(batch[0]) for batch in batches) // health.PIECES
    problems, notes = health.judge_divergences(divergent, draws.shape[0] * draws.shape[1])
    problems += health.mixing_problems(np.concatenate(draws), density.coordinate_names)
    problems += [*_missed_modes(survey), *survey.problems, *bridged.problems]
    if bridged.std_error > plan.target and not plan.out_of_time():
        problems.append(
            f"these draws give a standard error of {bridged.std_error:.2g}, above {plan.target:.2g}: "
            "give more, or leave out `draws`, or raise `tolerance`"
        )
    else:
        problems += plan.shortfall(bridged.std_error)
    return Estimate(bridged.value, bridged.std_error, tuple(problems), tuple(notes))


def _more_proposals_help(bridged: Bridged, plan: Plan, next_total: int) -> bool:
    # Far more proposals than this would leave the draws no say, and the error would rest on rare weights.
    limit = min(_MOST_PROPOSALS, 1000 * bridged.effective_draws)
    return bridged.std_error > plan.target and next_total <= limit and not plan.out_of_time()


def _missed_modes(survey: Survey) -> list[str]:
    if len(survey.modes) == 1:
        return []
    return ["the posterior has a mode that these draws miss: leave out `draws`, and each mode is sampled"]


def _advance(streams: Sequence[_Stream], cells: Cells, plan: Plan, count: int, at_least: int) -> int:
    """Add up to `count` draws to each chain, in slices between which the clock is read. Gives how many."""
    done = 0
    while done < count and (done < at_least or not plan.out_of_time()):
        size = min(max(500, streams[0].transitions // 8), max(250, 2 * BLOCK // cells.density.dim))
        size = at_least if plan.out_of_time() and at_least else min(size, count - done)
        map_on_threads(lambda stream, n=size: stream.advance(cells, n), streams, plan.threads)  # type: ignore[misc]
        done += size
    return done


def _by_cell(batches: Sequence[Sequence[FloatArray]]) -> list[FloatArray]:
    return [np.concatenate(parts) for parts in zip(*batches, strict=True)]
