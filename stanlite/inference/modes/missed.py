"""Whether chains miss or misweigh a mode, by a search that costs a small part of what they did."""

import math
from collections.abc import Sequence

import numpy as np

from stanlite.inference.modes.peaks import LARGEST_DIM
from stanlite.inference.modes.starts import Peak, approached, mixture_of, rises
from stanlite.numerics.deadlines import Deadline
from stanlite.numerics.logs import forgiving_terms
from stanlite.numerics.normal_approximation import Normal
from stanlite.numerics.proposals.reference import Reference
from stanlite.protocols import Density, FloatArray
from stanlite.results.chains import ChainRun, Settings

_WAY_OUT = '`evidence("nested").details` has draws from every mode'
_FEWEST_DRAWS, _BATCHES = 100, 5  # Of a chain.
_APART, _FAR = 1.5, 6.0  # Standard deviations between chains, and from the draws to another mode.
_FEW_DIMENSIONS, _FAR_STARTS = 8, 48
_SHARE_OF_WORK, _LEAST_WORK = 0.1, 5e7
_FEWEST_PROPOSALS, _MOST_PROPOSALS, _FEWEST_EFFECTIVE = 500, 20_000, 100
_LEAST_GAP, _ERRORS = 0.05, 4.0  # Between a mode's share of the draws and of the mass.


@np.errstate(all="ignore")
def mode_warnings(density: Density, runs: Sequence[ChainRun], settings: Settings) -> tuple[str, ...]:
    """Unless the text or the chains suggest modes, the search runs only if a glance finds a far, high point."""
    if density.dim > LARGEST_DIM or len(runs[0].draws) < _FEWEST_DRAWS or getattr(density, "prints", False):
        return ()
    known = runs[0].draws.points[:: -(-len(runs[0].draws) // 200)]
    if not (sds := known.std(axis=0)).min() > 0:
        return ()

    def slopes(points: FloatArray) -> tuple[FloatArray, FloatArray]:
        terms, gradients = forgiving_terms(density, points, gradient=True)
        return terms[:, 0], gradients

    def values(points: FloatArray) -> FloatArray:  # The sampler's kernel is the one that is compiled.
        return slopes(points)[0]

    heights = values(known[:8])
    anchor = Peak(Normal(known[heights.argmax()], np.diag(sds)), heights.max() + density.dim + 5)
    random, means = (
        np.random.default_rng(settings.seed),
        np.array([run.draws.points.mean(axis=0) for run in runs]),
    )
    are_apart = bool((np.ptp(means, axis=0) > _APART * sds).any())
    if not (are_apart or getattr(density, "suggests_modes", False)):
        leads = np.array([*rises(values, anchor, math.inf), -anchor.point])
        if density.dim <= _FEW_DIMENSIONS and not getattr(density, "has_differential_equation", False):
            wide = Reference.around(known)
            leads = np.vstack([leads, approached(slopes, wide.draw(random, _FAR_STARTS), wide.scale)])
        is_far = (np.abs(leads - known.mean(axis=0)) > _FAR * sds).any(axis=1)
        if not (is_far & (values(leads) > heights.min() - 5)).any():
            return ()
    chains = np.array([run.draws.points[:: -(-len(run.draws) // 1000)] for run in runs])
    leapfrogs = sum(run.draws.statistic("n_leapfrog__").mean() for run in runs)
    gradients = leapfrogs * (settings.iter_warmup + settings.iter_sampling)
    return tuple(_compared(density, chains, known, gradients, random))


def _compared(
    density: Density, chains: FloatArray, known: FloatArray, gradients: float, random: np.random.Generator
) -> list[str]:
    from stanlite.inference.modes.posterior import find_peaks
    from stanlite.inference.modes.symmetry import Symmetry
    from stanlite.numerics.landscape import landscape_of
    from stanlite.numerics.step_limits import within_usual_steps

    landscape = landscape_of(density)
    work, density = (
        max(_SHARE_OF_WORK * gradients * landscape.work, _LEAST_WORK),
        within_usual_steps(density, known[:8], 20),
    )
    starts = Reference.around(known).draw(random, 200)
    peaks = find_peaks(
        density, known, starts, chains[:, -1], Symmetry(), work, random, Deadline(math.inf)
    ).peaks
    if len(peaks) < 2:
        return []
    mixture = mixture_of(peaks)
    points = mixture.draw(random, int(np.clip(work / landscape.work, _FEWEST_PROPOSALS, _MOST_PROPOSALS)))
    logs = forgiving_terms(density, points, gradient=True)[0][:, 0] - mixture.log_density(points)
    weights = np.exp(logs - np.logaddexp.reduce(logs))
    if not (effective := 1 / (weights @ weights)) > _FEWEST_EFFECTIVE:
        homes = [np.bincount(mixture.owners(chain), minlength=len(peaks)) > 0 for chain in chains]
        are_parted = any(not (homes[0] & home).any() for home in homes[1:])
        return [
            f"the posterior has several modes, and chains stay in different ones: {_WAY_OUT}"
        ] * are_parted
    masses = np.bincount(mixture.owners(points), weights, len(peaks))
    batches = np.array(
        [
            [
                np.bincount(batch, minlength=len(peaks)) / len(batch)
                for batch in np.array_split(owners, _BATCHES)
            ]
            for owners in map(mixture.owners, chains)
        ]
    )
    # A chain that stays in one mode shows no error of its own, however the chains differ.
    variances = (
        batches.var(axis=1, ddof=1).sum(axis=0) / _BATCHES / len(chains) ** 2
        + masses * (1 - masses) / effective
    )
    visits = batches.mean(axis=(0, 1))
    is_off = np.abs(masses - visits) > _LEAST_GAP + _ERRORS * np.sqrt(variances)
    missed = masses[visits == 0].sum()
    if missed > _LEAST_GAP + _ERRORS * math.sqrt(missed * (1 - missed) / effective + 1e-12):
        return [
            f"the posterior has several modes, and no chain visits some that hold about {missed:.0%} of it: {_WAY_OUT}"
        ]
    if is_off.any():
        k = int(np.argmax(np.where(is_off, masses - visits, -np.inf)))
        return [
            f"the posterior has several modes, and the chains misweigh them: one with about {masses[k]:.0%} of the "
            f"mass has {visits[k]:.0%} of the draws: {_WAY_OUT}"
        ]
    return []
