"""Whether draws can be trusted to represent the posterior."""

from collections.abc import Sequence

import numpy as np

from stanlite.protocols import FloatArray
from stanlite.results import diagnostics

# Even one divergence in an ordinary run of 4,000 draws is above this rate.
DIVERGENCE_LIMIT = 2e-4
MASS_A_DIVERGENCE = 3.0  # The bias of a bridge over the share that diverges: 0.5 to 4.5 on bent ridges.
PIECES = 4
_R_HAT_DRAWS = 8000
_R_HAT_LIMIT = 1.03  # Looser than for draws, since the standard error already counts how the chains differ.


def in_pieces(series: FloatArray) -> FloatArray:
    """Draws laid end to end, cut into `PIECES` that stand for chains."""
    length = len(series) // PIECES
    return series[: PIECES * length].reshape(PIECES, length, *series.shape[1:])


def variance_of_mean(series: FloatArray) -> float:
    """The squared Monte Carlo error of the mean of draws laid end to end; infinite where it cannot be told."""
    variance = diagnostics.variance_of_mean(in_pieces(series)) if len(series) >= 4 * PIECES else np.nan
    return np.inf if np.isnan(variance) else variance


def mixing_problems(points: FloatArray, names: Sequence[str]) -> list[str]:
    """R-hat's verdict on chains laid end to end."""
    pieces = in_pieces(points[:: max(1, len(points) // _R_HAT_DRAWS)])
    r_hats = np.array([diagnostics.r_hat(pieces[..., i]) for i in range(len(names))])
    worst = int(np.argmax(r_hats))  # A NaN wins.
    if r_hats[worst] <= _R_HAT_LIMIT:
        return []
    if np.isnan(r_hats[worst]):
        return [f"the draws of {names[worst]} do not move: look for a parameter that the model pins down"]
    return [
        f"R-hat is {r_hats[worst]:.3f} for {names[worst]}, so the chains have not mixed: allow more draws, "
        "or look for a parameter that the priors and data leave unidentified"
    ]


def judge_divergences(divergent: int, total: int, harmless: float = 0.0) -> tuple[list[str], list[str]]:
    """A problem or, if the rate is negligible or the mass that it may hide is `harmless`, a note."""
    count = f"{divergent} of {total} transitions diverged"
    if divergent > max(DIVERGENCE_LIMIT, harmless / MASS_A_DIVERGENCE) * total:
        advice = "reparameterise (a non-centred form often helps), and declare bounds that match the support"
        return [f"{count}, so the draws may miss part of the posterior: {advice}"], []
    return [], [f"{count}, which is too few to matter"] if divergent else []
