"""Importance sampling from a mixture that is fitted to all that the survey found. It rests on no chain.

Each round weighs draws from the mixture, resamples them, and moves those by slice sampling, so that they spread to
wherever the mixture falls short. It then grows there. The estimate is from new draws of a mixture that is held still,
and a last such population shows whether they leave mass unseen.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from stanlite.errors import InferenceError
from stanlite.evidence.convergence import weights_converging
from stanlite.evidence.plan import Plan
from stanlite.evidence.posterior.modes import significant
from stanlite.evidence.posterior.survey import Survey
from stanlite.inference.modes.peaks import Peaks
from stanlite.inference.modes.starts import mixture_of
from stanlite.inference.modes.symmetry import Symmetry
from stanlite.inference.nested.walkers import Walkers, load_moves
from stanlite.numerics.importance import Weighed
from stanlite.numerics.landscape import landscape_of
from stanlite.numerics.logs import forgiving_terms, log_density, log_mean_exp
from stanlite.numerics.proposals.adaptive import StudentMixture
from stanlite.protocols import Density, FloatArray
from stanlite.results.evidence import Estimate
from stanlite_runtime import slices

LARGEST_DIM = 60
NECK = "chains diverge in a funnel, whose neck may hold unseen mass: reparameterise (a non-centred form often helps)"
_TAIL = "the posterior has a tail as heavy as a Cauchy's, beyond reach: give that parameter a firmer prior"
_PIECES = 4  # Of a round's work, for threads or an executor.


@dataclass(frozen=True, slots=True)
class Settings:
    """Work is in nominal nanoseconds."""

    round_work: float = 6e8
    round_share: float = 0.015  # Of the budget.
    fewest_draws: int = 200
    fewest_walkers: int = 400
    many_walkers: int = 3000
    reserve: float = 0.3  # The last share of the time, in which the mixture is not adapted.
    reserve_to_yield: float = 0.45
    fewest_effective: float = 8.0  # Draws about the modes alone. With fewer, chains would do better.
    most_components: int = 150
    close_misfit: float = 1.4
    good_misfit: float = 2.5
    most_stalls: int = 2
    most_attempts: int = 3
    most_draws: int = 30_000_000
    harmless: float = 0.25  # Of the tolerance. A heavy tail is no doubt while no weight is a larger share.
    heavy_share: float = 0.06
    prior_share: float = 0.02


SETTINGS = Settings()


@dataclass(frozen=True)
class FoldedDensity:
    """The density on the symmetry's domain, with the mass of all its images."""

    density: Density
    symmetry: Symmetry

    def __call__(self, points: FloatArray, is_forgiving: bool = False) -> FloatArray:
        values, inside = np.full(len(points), -np.inf), self.symmetry.contains(points)
        points = points[inside]
        found = (
            forgiving_terms(self.density, points)[0][:, 0]
            if is_forgiving
            else log_density(self.density, points)
        )
        values[inside] = found + self.symmetry.log_order
        return values


@dataclass(frozen=True, slots=True)
class MixtureEstimate:
    """With the `proposal` that it came from, and a `population` of posterior draws."""

    estimate: Estimate
    proposal: StudentMixture
    population: FloatArray
    covers_nested: (
        bool  # Whether nested sampling's draws would have no larger weights than some that were seen.
    )


@np.errstate(all="ignore")
def by_mixture(found: Survey, plan: Plan, may_yield: bool = False) -> MixtureEstimate:
    """If it `may_yield`, a doubtful estimate leaves time for another estimator."""
    with plan.deadline.paused():
        load_moves()
    result = _Adaptation(found, plan.with_share(1.0), may_yield).run()
    problems = (*result.estimate.problems, *[NECK] * found.hides_neck, *[_TAIL] * found.has_heavy_tail)
    return replace(result, estimate=found.told_in(replace(result.estimate, problems=problems)))


class _Adaptation:
    """A round has `_size` draws, and a population of `_walkers` if there can be enough of those."""

    def __init__(self, found: Survey, plan: Plan, may_yield: bool) -> None:
        self._may_yield, self._reserve = (
            may_yield,
            SETTINGS.reserve_to_yield if may_yield else SETTINGS.reserve,
        )
        self._found, self._plan, self._random = found, plan, plan.random
        self._target, self._dim = FoldedDensity(found.density, found.symmetry), found.density.dim
        landscape, self._moves = landscape_of(found.density), self._dim + 3
        affordable = min(SETTINGS.round_work, SETTINGS.round_share * 1e9 * plan.max_seconds) / (
            landscape.work / 2 + 30
        )
        self._size = int(np.clip(affordable, SETTINGS.fewest_draws, 8000 + 1000 * self._dim))
        self._walkers, self._has_funnel = (
            int(min(self._size / 3, affordable / self._moves)),
            landscape.has_funnel,
        )
        self._defence = None
        if found.prior is not None and len(found.prior.points) > 4 * self._dim:
            self._defence = StudentMixture.around(found.symmetry.folded(found.prior.points))

    @property
    def _is_moved(self) -> bool:
        return self._walkers >= SETTINGS.fewest_walkers

    @property
    def _is_late(self) -> bool:
        return self._plan.share_left() < self._reserve

    def run(self) -> MixtureEstimate:
        core = self._first_mixture()
        for _ in range(SETTINGS.most_attempts):
            core, misfit = self._adapted(core)
            # The weights forgive a failure, for the sake of the guards' far draws. One within the posterior raises.
            self._target(core.draw(np.random.default_rng(0), self._size // 4))
            result = self._finished(self._guarded(core), misfit)
            if result.estimate.is_sound or self._is_late:
                break
            core = self._improved(core, result.population)
            self._size, self._walkers = 2 * self._size, 2 * self._walkers
        return result

    def _adapted(self, core: StudentMixture) -> tuple[StudentMixture, float]:
        """The best mixture of some rounds, and its misfit."""
        least, best, stalls, recent = math.inf, core, 0, list[FloatArray]()
        while True:
            trial = self._weighed(proposal := self._guarded(core), self._size, True)
            self._offer(trial, "the proposal was still being fitted")
            if trial.misfit < SETTINGS.close_misfit and not trial.estimate.problems:
                return self._lightened(core, proposal, trial), trial.misfit
            if (
                self._may_yield
                and not self._found.modes
                and self._size < SETTINGS.fewest_effective * trial.misfit
            ):
                raise InferenceError("the posterior is far from normal about its modes")
            population = self._population(trial, self._walkers)
            ratios = self._target(population) - proposal.log_density(population) - trial.estimate.value
            misfit = max(trial.misfit, float(np.exp(np.minimum(ratios, math.log(self._size))).mean()))
            stalls = 0 if misfit < 0.85 * least else stalls + 1
            least, best = (misfit, core) if misfit < least else (least, best)
            is_cheap = (
                recent and misfit < 4 * self._size * self._plan.target**2 and not trial.estimate.problems
            )
            is_over = stalls >= SETTINGS.most_stalls or self._is_late
            if misfit < SETTINGS.good_misfit or is_cheap or is_over:
                return best, least
            # Earlier populations are nearly as good, and cost more than the fit does.
            recent = [*recent[-2:], population] if len(population) < SETTINGS.many_walkers else [population]
            core = self._improved(core, np.vstack(recent))

    def _lightened(self, core: StudentMixture, proposal: StudentMixture, trial: Weighed) -> StudentMixture:
        """With normal tails, if the trial shows that those would fit better still."""
        ratios = proposal.log_density(trial.points) - self._guarded(
            light := core.nearly_normal()
        ).log_density(trial.points)
        return (
            light
            if log_mean_exp(2 * trial.log_weights + ratios) < log_mean_exp(2 * trial.log_weights)
            else core
        )

    def _first_mixture(self) -> StudentMixture:
        """The peaks as they are, and components fitted to the draws of nested sampling and of the chains."""
        found, parts = self._found, []
        if peaks := found.peaks:
            if len(peaks) > 2 and self._is_moved:
                sds = np.max([peak.sds for peak in peaks], axis=0)
                with suppress(np.linalg.LinAlgError):
                    peaks = peaks + self._climber(sds).shoulders(peaks, self._random)
            parts.append((1.0, mixture_of(peaks)))
        samples = [mode.points for mode in significant(found.modes)]
        if found.nested is not None and found.nested.is_complete:
            samples.append(found.nested.draws(self._random, 2000))
        for points in samples:
            points = found.symmetry.folded(points)
            with suppress(np.linalg.LinAlgError):
                fit = StudentMixture.around(points).fitted(points)
                parts.append((0.5 / len(samples), fit))
        return StudentMixture.blend(parts)

    def _climber(self, sds: FloatArray) -> Peaks:
        return Peaks(self._found.density, sds, sds / 2, Symmetry(), math.inf, self._plan.deadline)

    def _guarded(self, core: StudentMixture) -> StudentMixture:
        guarded = core.with_heavy_tails(SETTINGS.heavy_share)
        return (
            guarded
            if self._defence is None
            else core.blend([(1, guarded), (SETTINGS.prior_share, self._defence)])
        )

    def _improved(self, core: StudentMixture, population: FloatArray) -> StudentMixture:
        room = (
            min(SETTINGS.most_components, len(population) // (4 * self._dim))
            + len(self._found.peaks)
            - len(core)
        )
        climber = self._climber(population.std(axis=0))
        with suppress(np.linalg.LinAlgError):
            if (count := min(max(10, len(core) // 2), 50, room)) > 0:
                core = core.grown(population, self._target(population), count, climber.shape_at, self._random)
            core = core.fitted(population)
        return core

    def _weighed(self, proposal: StudentMixture, count: int, keeps_points: bool) -> Weighed:
        work = partial(_weigh, self._target, proposal, -(-count // _PIECES), keeps_points)
        points, log_weights = map(
            np.concatenate, zip(*self._plan.workers.map(work, self._random.spawn(_PIECES)), strict=True)
        )
        if keeps_points and not log_weights.max() > -math.inf:
            raise InferenceError(
                "the density is zero at every proposal",
                hint="declare bounds that match each parameter's support",
            )
        return Weighed(points, log_weights)

    def _population(self, weighed: Weighed, count: int) -> FloatArray:
        """Rough posterior draws. They are moved if that can be afforded."""
        if not self._is_moved:
            return weighed.resampled(self._random, self._size // 2)
        points = weighed.resampled(self._random, count)
        tasks = zip(np.array_split(points, _PIECES), self._random.spawn(_PIECES), strict=True)
        guides = np.vstack([points, weighed.points[: count // 10]])
        moved = self._plan.workers.map(partial(_move, self._found.density, guides, self._moves), tasks)
        return self._found.symmetry.folded(np.vstack(moved))

    def _offer(self, weighed: Weighed, *problems: str) -> None:
        estimate = weighed.estimate
        self._plan.report(f"log integral {estimate.value:.4f} ± {estimate.std_error:.2g}", estimate.std_error)
        self._plan.offer(
            estimate.value,
            estimate.std_error,
            "importance",
            *problems,
            *self._found.problems,
        )

    def _finished(self, proposal: StudentMixture, misfit: float) -> MixtureEstimate:
        plan = self._plan
        is_close = misfit < SETTINGS.close_misfit
        weighed = self._weighed(proposal, self._size * (1 if is_close else 2), True)
        population = self._population(weighed, SETTINGS.fewest_walkers if is_close else self._walkers)
        at_population = self._target(population) - proposal.log_density(population)
        while True:
            estimate, count = weighed.estimate, len(weighed.log_weights)
            ratios = np.exp(np.minimum(at_population - estimate.value, math.log(count)))
            # The population may show a variance, or a part with no draws, that the weights do not.
            unseen = float(np.mean(at_population > weighed.log_weights.max() + 1))
            error = max(estimate.std_error, math.sqrt(max(ratios.mean() - 1, 0) / count))
            largest = math.exp(min(weighed.log_weights.max() - estimate.value, math.log(count))) / count
            # A funnel's neck hides mass from the population too.
            is_small = self._is_moved and not self._has_funnel and largest < SETTINGS.harmless * plan.target
            doubts = [] if is_small else estimate.problems
            self._offer(weighed, *doubts)
            is_enough = count > 16 * self._size or (self._may_yield and self._is_late)
            if (max(error, unseen) <= plan.target and not doubts) or (doubts and is_enough):
                break
            if plan.out_of_time() or count >= SETTINGS.most_draws:
                break
            wanted = count * float(np.clip(1.2 * (error / plan.target) ** 2 - 1, 0.5, 3))
            parts = [weighed.log_weights]
            while sum(map(len, parts[1:])) < wanted and not plan.out_of_time():
                parts.append(self._weighed(proposal, int(min(self._size, wanted)), False).log_weights)
            weighed = Weighed(weighed.points, np.concatenate(parts))
        error = max(error, unseen)
        notes = [f"the proposal is a mixture of {len(proposal)} components"]
        if len(self._found.peaks) > 1:
            notes[0] += f", fitted about {len(self._found.peaks)} peaks"
        if symmetry := self._found.symmetry:
            notes.append(symmetry.note)
        record = partial(weights_converging, [weighed.log_weights], estimate.value)
        problems = (*doubts, *plan.shortfall(error))
        result = Estimate(
            estimate.value,
            error,
            problems,
            tuple(notes),
            method="importance",
            convergence=record,
            draws=weighed.resampled,
        )
        return MixtureEstimate(result, proposal, population, self._covers_nested(proposal, weighed))

    def _covers_nested(self, proposal: StudentMixture, weighed: Weighed) -> bool:
        if self._found.nested is None:
            return False
        points = self._found.symmetry.folded(self._found.nested.draws(self._random, 500))
        ratios = self._target(points) - proposal.log_density(points)
        return bool(np.mean(ratios > weighed.log_weights.max()) < 0.02)


@np.errstate(all="ignore")
def _weigh(
    target: FoldedDensity,
    proposal: StudentMixture,
    count: int,
    keeps_points: bool,
    random: np.random.Generator,
) -> tuple[FloatArray, FloatArray]:
    points = proposal.draw(random, count)
    log_weights = target(points, is_forgiving=True)
    inside = log_weights > -np.inf
    log_weights[inside] -= proposal.log_density(points[inside])
    return points[: count * keeps_points], log_weights


def _move(
    density: Density, guides: FloatArray, moves: int, task: tuple[FloatArray, np.random.Generator]
) -> FloatArray:
    walkers = Walkers(density, slices.POSTERIOR, task[1])
    return walkers.moved(walkers.at(task[0]), guides, moves)[:, :-2]
