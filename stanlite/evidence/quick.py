"""Integrals of many densities that are much alike, at milliseconds each, by importance sampling about their modes.

There is no search beyond the given starts. So a caller checks some of its densities against `auto`, with `agrees`, and
uses `auto` wherever this gives None.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stanlite.inference.modes.peaks import BrokenSymmetry, Peaks
from stanlite.inference.modes.starts import mixture_of, scattered
from stanlite.inference.modes.symmetry import Symmetry
from stanlite.numerics.deadlines import Deadline
from stanlite.numerics.importance import Weighed
from stanlite.numerics.landscape import landscape_of
from stanlite.numerics.logs import forgiving_terms, log_mean_exp
from stanlite.numerics.proposals.adaptive import StudentMixture
from stanlite.numerics.proposals.heavy_tailed import has_polynomial_tail
from stanlite.protocols import Density, FloatArray


@dataclass(frozen=True, slots=True)
class Settings:
    largest_dim: int = 80
    adaptable_dim: int = 20  # Above it, a poor first proposal is given up.
    first_starts: int = 6
    fewest_draws: int = 600
    draws_a_dimension: int = 40
    most_draws: int = 400_000
    close_misfit: float = 1.8
    worst_misfit: float = 12.0
    most_rounds: int = 4
    heavy_share: float = 0.08
    loose_funnel: float = 0.4  # The posterior standard deviation of a log scale.
    disagreement: float = 4.0  # Standard errors.


SETTINGS = Settings()


def suits(density: Density) -> bool:
    """Whether it has few dimensions, and nothing that gives narrow or many modes."""
    return density.dim <= SETTINGS.largest_dim and not landscape_of(density).hazards


@dataclass(frozen=True)
class QuickIntegral(Weighed):
    """Independent draws from the `proposal`, with the log of its density and of their weights."""

    density: Density
    proposal: StudentMixture
    log_proposal: FloatArray

    @cached_property
    def moments(self) -> tuple[FloatArray, FloatArray]:
        """Each coordinate's posterior mean and standard deviation."""
        weights = np.exp(self.log_weights - log_mean_exp(self.log_weights)) / len(self.points)
        mean = weights @ self.points
        return mean, np.sqrt(weights @ np.square(self.points - mean))

    @property
    def may_hide_neck(self) -> bool:
        """Whether the data leave the scale of a funnel loose. Its neck is then out of any proposal's sight."""
        return bool((self.moments[1][landscape_of(self.density).funnel_scales] > SETTINGS.loose_funnel).any())

    def extended(self, random: np.random.Generator, count: int) -> "QuickIntegral":
        more = _weighed(self.density, self.proposal, random, count)
        return replace(
            self,
            points=np.concatenate([self.points, more.points]),
            log_weights=np.concatenate([self.log_weights, more.log_weights]),
            log_proposal=np.concatenate([self.log_proposal, more.log_proposal]),
        )

    def refined(self, random: np.random.Generator, tolerance: float) -> "QuickIntegral | None":
        """With draws enough for this standard error, or None if the weights do not allow that."""
        found = self
        while (error := found.estimate.std_error) > tolerance:
            count = len(found.points)
            if found.estimate.problems or count * (error / tolerance) ** 2 > SETTINGS.most_draws:
                return None
            found = found.extended(random, math.ceil(count * (1.3 * (error / tolerance) ** 2 - 1)))
        return None if found.estimate.problems else found


def agrees(value: float, std_error: float, other: float, other_error: float) -> bool:
    """Whether two estimates of one logarithm are within chance of each other."""
    return abs(value - other) <= SETTINGS.disagreement * math.hypot(std_error, other_error)


@np.errstate(all="ignore")
def quick_integral(
    density: Density, starts: FloatArray, scales: FloatArray, random: np.random.Generator, tolerance: float
) -> QuickIntegral | None:
    """The log integral to this standard error, or None if no proposal about the modes fits.

    The modes are those uphill of the rows of `starts`. `scales` are a guess at the standard deviations.
    """
    if not density.dim:
        return None
    climber = Peaks(density, scales, 1e3 * scales, Symmetry(), math.inf, Deadline(math.inf))
    with suppress(np.linalg.LinAlgError, BrokenSymmetry):
        climber.climb_from(starts)
        if climber.peaks:
            found = _adapted(density, climber, random)
            # A tail like a Cauchy's holds mass beyond any of the proposal's draws.
            if found.misfit < SETTINGS.worst_misfit and not any(
                has_polynomial_tail(density, peak.point, peak.sds) for peak in climber.heavy
            ):
                return found.refined(random, tolerance)
    return None


def first_integral(density: Density, random: np.random.Generator, tolerance: float) -> QuickIntegral | None:
    """As `quick_integral`, where nothing is known yet of the modes."""
    origin = np.zeros(density.dim)
    starts = np.vstack([origin, scattered(origin, SETTINGS.first_starts, random)])
    return quick_integral(density, starts, origin + 1, random, tolerance)


def _adapted(density: Density, climber: Peaks, random: np.random.Generator) -> QuickIntegral:
    core, count = mixture_of(climber.heavy), SETTINGS.fewest_draws + SETTINGS.draws_a_dimension * density.dim
    for turn in range(SETTINGS.most_rounds + 1):
        found = _weighed(density, core.with_heavy_tails(SETTINGS.heavy_share), random, count)
        is_close = found.misfit < SETTINGS.close_misfit + turn / 2 and not found.estimate.problems
        if density.dim > SETTINGS.adaptable_dim and not found.misfit < SETTINGS.worst_misfit:
            return found
        if is_close or turn == SETTINGS.most_rounds or not found.log_weights.max() > -math.inf:
            break
        population = found.extended(random, 4 * count).resampled(random, 2 * count)
        if turn:
            core = core.grown(population, climber.values(population), 4, climber.shape_at, random)
        core = core.fitted(population)
    # Draws that were chosen for their even weights would understate the error.
    return _weighed(density, found.proposal, random, 2 * count) if turn else found


@np.errstate(all="ignore")
def _weighed(
    density: Density, proposal: StudentMixture, random: np.random.Generator, count: int
) -> QuickIntegral:
    points = proposal.draw(random, count)
    logs = proposal.log_density(points)
    return QuickIntegral(points, forgiving_terms(density, points)[0][:, 0] - logs, density, proposal, logs)
