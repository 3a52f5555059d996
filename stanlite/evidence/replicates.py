"""Independent repeats of an estimate: their mean, and whether they spread as their errors say."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from stanlite.evidence.convergence import from_points
from stanlite.results.evidence import Estimate, Shortfall, prefixed

MOST_REPLICATES = 10_000
_FALSE_ALARMS = 0.001


def replicate_seeds(seed: int, count: int) -> list[int]:
    """The first replicate is the run that the seed gives alone."""
    return [seed, *np.random.SeedSequence([seed, 1]).generate_state(count - 1, np.uint64).tolist()]


def pooled(estimates: Sequence[Estimate]) -> Estimate:
    """The notes, ordinates and details are the first's, and the searched volume is the largest.

    The mean is plain: an estimate and its own error are correlated, so weighing by the errors would bias it.
    """
    from scipy.special import chdtrc

    count, values = len(estimates), np.array([estimate.value for estimate in estimates])
    errors = np.array([estimate.std_error for estimate in estimates], float)  # None becomes NaN.
    biases = np.array([estimate.bias for estimate in estimates])
    problems, volumes = _problems(estimates), [estimate.searched_volume for estimate in estimates]
    spread, error = float(values.std(ddof=1)), float(np.sqrt(np.mean(errors**2)))
    # What all share does not average out, though it too may vary from one to the next.
    chances, shared = np.maximum(errors**2 - biases**2, 0.0), float(np.abs(biases).mean())
    if error > 0 and chdtrc(count - 1, (count - 1) * (spread / error) ** 2) < _FALSE_ALARMS:
        problems.append(
            f"the {count} replicates have a standard deviation of {spread:.2g}, too large for their standard "
            f"errors of {error:.2g}, so each misses part of the posterior: reparameterise, or try another method"
        )
    std_error = math.sqrt(max(chances.mean(), spread**2) / count + shared**2)
    note = (
        f"the mean of {count} replicates, whose standard deviation is {spread:.2g} against standard errors of "
        f"{error:.2g}"
    )
    sizes = np.arange(1, count + 1)
    running = zip(
        sizes.tolist(), values.cumsum() / sizes, np.sqrt(chances.cumsum() / sizes**2 + shared**2), strict=True
    )
    return replace(
        estimates[0],
        value=float(values.mean()),
        std_error=None if math.isnan(std_error) else std_error,
        bias=shared,
        problems=tuple(problems),
        notes=(note, *estimates[0].notes),
        replicates=tuple(values.tolist()),
        convergence=partial(from_points, "replicates", list(running)),
        searched_volume=None if None in volumes else max(volume or 0.0 for volume in volumes),
    )


def _problems(estimates: Sequence[Estimate]) -> list[str]:
    """Those of the first doubtful replicate, or else of the first imprecise one, and how many have any."""
    count = len(estimates)
    troubled = [(number, estimate) for number, estimate in enumerate(estimates, 1) if estimate.problems]
    if not troubled:
        return []
    number, worst = min(troubled, key=lambda each: each[1].is_sound)
    problems = [prefixed(f"in replicate {number} of {count}, ", problem) for problem in worst.problems]
    if len(troubled) > 1:
        share = f"{len(troubled)} of the {count} replicates"
        problems.append(Shortfall(f"{share} are imprecise") if worst.is_sound else f"{share} are unreliable")
    return problems
