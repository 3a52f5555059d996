"""Chooses the kind of proposal that suits a posterior."""

import contextlib
import math
from collections.abc import Callable

import numpy as np

from stanlite.errors import InferenceError
from stanlite.numerics.logs import log_density
from stanlite.numerics.proposals.conditional import LARGEST_DIM, ConditionalProposal, adapted, fit_conditional
from stanlite.numerics.proposals.elliptical import Proposal, fit_proposal
from stanlite.numerics.proposals.funnel import GOOD_ENOUGH, FunnelProposal, best_proposal
from stanlite.numerics.proposals.heavy_tailed import fit_heavy_tailed
from stanlite.numerics.proposals.skewed import fit_skewed
from stanlite.numerics.proposals.transported import Bijection, Fitted, TransportedProposal
from stanlite.protocols import POSTERIOR, Density, FloatArray

AnyProposal = Fitted | TransportedProposal | ConditionalProposal

_GOOD = 0.04  # A relative variance of the weights.
_JUDGED_DRAWS, _TRIAL_DRAWS = 2000, 150
_FEWEST_DRAWS = 400
_FEW_DIMENSIONS = 30  # With which even a good fit is cheap to improve.
# What a proposal that follows a funnel down may cost, against a quick one, for the same variance on the draws.
_WORTH_OF_COVER = 20.0


def suitable_proposal(
    density: Density, points: FloatArray, random: np.random.Generator, transport: Bijection | None = None
) -> AnyProposal:
    """The kind of proposal that best suits these posterior draws, fitted to them in their chains' coordinates."""
    terms, gradients = density.terms_and_gradients(points, POSTERIOR)
    values = terms[:, 0]
    standard, slopes, log_jacobians = (
        transport.pulled_back(points, gradients) if transport else (points, gradients, 0 * values)
    )

    def placed(fit: Fitted) -> AnyProposal:
        return TransportedProposal(transport, fit) if transport else fit

    first = best_proposal(standard, values + log_jacobians, slopes)
    best, is_funnel = placed(first), isinstance(first, FunnelProposal)
    if len(points) < _FEWEST_DRAWS:
        return best

    def spread(proposal: AnyProposal, count: int = _JUDGED_DRAWS) -> float:
        """Roughly, the relative variance of the weights, each averaged with its mirror image's."""
        rows = slice(None, None, max(1, len(points) // count))
        pairs = proposal.pair(points[rows])
        mirrored = log_density(density, pairs.mirrored) - pairs.own_at_mirrored
        variance = float(np.logaddexp(values[rows] - pairs.own, mirrored).var())
        return math.expm1(min(variance, 300.0)) if math.isfinite(variance) else math.inf

    def heavy_tailed() -> AnyProposal | None:
        fit = fit_heavy_tailed(standard, slopes)
        return placed(fit) if fit and spread(placed(fit)) < 1.5 * misfit + _GOOD else None

    def skewed() -> AnyProposal | None:
        plain = first if isinstance(first, Proposal) else fit_proposal(standard, slopes)
        proposal = placed(fit_skewed(plain, standard, slopes))
        return proposal if spread(proposal) < misfit / 3 else None

    def conditional() -> AnyProposal | None:
        if (
            not 1 < density.dim <= LARGEST_DIM
            or (proposal := fit_conditional(density, points, gradients)) is None
        ):
            return None
        allowed = min(0.5, _WORTH_OF_COVER / proposal.cost)
        # Where it is exact and cheap, it need only do as well on the draws.
        is_sure = proposal.is_normal and proposal.cost <= _WORTH_OF_COVER and is_funnel
        limit = 2 * misfit + GOOD_ENOUGH if is_sure else allowed * misfit
        return adapted(proposal, random) if spread(proposal, _TRIAL_DRAWS) < limit else None

    rivals: tuple[tuple[Callable[[], AnyProposal | None], float], ...] = (
        (skewed, _GOOD / (5 if density.dim <= _FEW_DIMENSIONS else 1)),
        (heavy_tailed, 0.0),
        (conditional, _GOOD),
    )
    with np.errstate(all="ignore"):
        misfit = spread(best)
        for rival, good_enough in rivals:
            # A funnel that looks well fitted may not be so where the chains did not go.
            if misfit > good_enough or is_funnel:
                with contextlib.suppress(InferenceError, np.linalg.LinAlgError):
                    if (better := rival()) is not None:
                        best, misfit = better, 0.0 if rival is conditional else spread(better)
    return best
