"""Gives each term of a graph its role, by the rules of docs/prior-and-likelihood.md."""

from dataclasses import dataclass, field

import numpy as np

from stanlite.structure.graph import FactorGraph, Indexes
from stanlite.structure.outcomes import Outcomes
from stanlite.structure.rules import cdfs, hand_written, leftovers, plain_terms, variates
from stanlite.structure.rules.densities import DensityReading, Named
from stanlite.structure.rules.reading import REASONS, Doubt, Reading, Reason
from stanlite.structure.rules.unseen import read_unseen
from stanlite.structure.tape.nodes import DENSITY, Ids, Mask, joined
from stanlite.structure.terms import LIKELIHOOD, PRIOR, UNSTATED


@dataclass(frozen=True, slots=True)
class Roles:
    """`reasons` has a position in `REASONS` for each term. A term in doubt has the role that seems likelier.

    `unseen` are the parameters that stand for outcomes, and `data` the leaves that hold or select outcomes.
    `log_excess` is the log of what the likelihood integrates to over the `outcomes`, or None if that is unknown or
    depends on the parameters. If the outcomes `are_transformed`, they are functions of the data with no Jacobian.
    """

    reasons: Indexes
    is_likelihood: Mask
    unseen: Ids
    data: Ids
    outcomes: Outcomes
    log_excess: float | None
    are_transformed: bool
    doubts: tuple[Doubt, ...]
    densities: DensityReading = field(repr=False)
    normalisers: Mask = field(repr=False)  # The subtracted CDFs that truncate the outcomes' densities.


def assign_roles(graph: FactorGraph, named: Named | None = None) -> Roles:
    """`named` has the outcomes, if the user gave them. Each step gives roles to some of the terms that are left."""
    reading = Reading(graph, named)
    reading.give(graph.terms.stated == PRIOR, Reason.STATED_PRIOR)
    is_off = (
        (graph.terms.count == 0)
        & graph.tape.has(graph.terms.node, DENSITY)
        & (graph.terms.stated == UNSTATED)
    )
    reading.give(is_off, Reason.SWITCHED_OFF)
    leftovers.read_tricks(reading)
    variates.read_densities(reading)
    variates.read_own_densities(reading)
    cdfs.read_intervals(reading)
    cdfs.read_truncated_priors(reading)
    plain_terms.read_named(reading)
    plain_terms.read_reached(reading)
    variates.read_literals(reading)
    cdfs.read_truncated_outcomes(reading)
    plain_terms.read_jacobians(reading)
    plain_terms.read_events(reading)
    leftovers.read_stated(reading)
    found = hand_written.normalise(reading)
    if leftovers.read_sole_likelihood(reading):
        plain_terms.read_reached(reading)
        found = hand_written.as_point_process(reading)
    settled = reading.is_likelihood
    leftovers.read_leftovers(reading, found.log_excess)
    variates.doubt_power_priors(reading)
    unseen = read_unseen(reading)
    reading.reasons[graph.terms.stated == LIKELIHOOD] = REASONS.index(Reason.STATED_LIKELIHOOD)
    is_off &= np.isin(graph.terms.site, graph.terms.site[reading.is_likelihood])
    reading.reasons[is_off] = REASONS.index(Reason.SCORES)
    outcomes, read = found.outcomes, reading.densities
    return Roles(
        reading.reasons,
        reading.is_likelihood,
        joined([read.generates[read.unseen], unseen]),
        joined([np.flatnonzero(graph.tape.mask(joined([reading.data, outcomes.leaf[outcomes.leaf >= 0]])))]),
        outcomes,
        found.log_excess if (reading.is_likelihood == settled)[~is_off].all() else None,
        found.are_transformed,
        tuple(reading.doubts),
        read,
        reading.truncations,
    )
