"""Chooses the kind of proposal that suits a posterior."""

import contextlib
import math
from collections.abc import Callable

import numpy as np

from stanlite.errors import InferenceError
from stanlite.evidence.conditionals import LARGEST_DIM, ConditionalProposal, adapted, fit_conditional
from stanlite.evidence.funnels import GOOD_ENOUGH, FunnelProposal, best_proposal
from stanlite.evidence.proposals import Proposal, fit_proposal
from stanlite.evidence.skews import SkewedProposal, fit_skewed
from stanlite.inference.chain import POSTERIOR
from stanlite.protocols import Density, FloatArray

AnyProposal = Proposal | FunnelProposal | SkewedProposal | ConditionalProposal

_TRIAL_DRAWS = 150
_FEWEST_DRAWS = 400
_FEW_DIMENSIONS = 30  # With which even a good fit is cheap to improve.
# What a proposal that follows a funnel down may cost, against a quick one, for the same variance on the draws.
_WORTH_OF_COVER = 20.0


def suitable_proposal(density: Density, points: FloatArray, random: np.random.Generator) -> AnyProposal:
    """From posterior draws."""
    terms, gradients = density.terms_and_gradients(points, POSTERIOR)
    values = terms[:, 0]
    best: AnyProposal = best_proposal(points, values, gradients)
    if len(points) < _FEWEST_DRAWS:
        return best

    def spread(proposal: AnyProposal, rows: slice = slice(None)) -> float:
        """Roughly, the weights' relative variance."""
        variance = float((values[rows] - proposal.log_density(points[rows])).var())
        return math.expm1(min(variance, 300.0)) if math.isfinite(variance) else math.inf

    def skewed() -> AnyProposal | None:
        proposal = fit_skewed(
            best if isinstance(best, Proposal) else fit_proposal(points, gradients), points, gradients
        )
        return proposal if spread(proposal) < spread(best) / 2 else None

    def conditional() -> AnyProposal | None:
        if (
            not 1 < density.dim <= LARGEST_DIM
            or (proposal := fit_conditional(density, points, gradients)) is None
        ):
            return None
        allowed = min(0.5, _WORTH_OF_COVER / proposal.cost)
        some = slice(None, None, len(points) // _TRIAL_DRAWS)
        # Where it is exact and cheap, it need only do as well on the draws.
        is_sure = proposal.is_normal and proposal.cost <= _WORTH_OF_COVER and isinstance(best, FunnelProposal)
        limit = 2 * spread(best) + GOOD_ENOUGH if is_sure else allowed * spread(best)
        return adapted(proposal, random) if spread(proposal, some) < limit else None

    rivals: tuple[tuple[Callable[[], AnyProposal | None], float], ...] = (
        (skewed, GOOD_ENOUGH / (20 if density.dim <= _FEW_DIMENSIONS else 1)),
        (conditional, GOOD_ENOUGH),
    )
    for rival, good_enough in rivals:
        # A funnel that looks well fitted may not be so where the chains did not go.
        if spread(best) > good_enough or isinstance(best, FunnelProposal):
            with contextlib.suppress(InferenceError, np.linalg.LinAlgError), np.errstate(all="ignore"):
                best = rival() or best
    return best
