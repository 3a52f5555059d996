"""Rule 1 for densities: the built-in ones, the user's own, and those of literals."""

import numpy as np

from stanlite.structure.leads import SCALED, data_leads
from stanlite.structure.outcomes import Measure, outcome_rows
from stanlite.structure.rules.densities import measures
from stanlite.structure.rules.reading import Reading, Reason
from stanlite.structure.tape.nodes import DATA, VARIES, joined
from stanlite.structure.terms import LIKELIHOOD, PRIOR


def read_densities(reading: Reading) -> None:
    graph, tape, read, rows = reading.graph, reading.tape, reading.densities, reading.densities.rows
    outcomes, unseen = read.outcomes(), read.generates[read.unseen]
    reading.score(outcomes, rows.density[read.scores | read.unseen])
    by_centre = read.scores & read.is_centred & ~read.is_bare
    reading.give(reading.holding(rows.density[read.scores & ~by_centre]), Reason.SCORES)
    reading.give(reading.holding(rows.density[by_centre]), Reason.CENTRE)
    reading.give(reading.holding(rows.density[read.unseen]), Reason.UNSEEN)
    generating = (read.generates >= 0) & ~read.unseen & ~read.scores
    holders = reading.holding(rows.density[generating])
    mixed = reading.holding(rows.density[read.varies & ~read.scores & ~read.unseen]) & reading.is_likelihood
    reading.doubt(mixed, "it mixes densities of parameters with those of outcomes", True)
    reading.give(holders, Reason.GENERATES)
    is_beside = (
        read.varies & (read.generates < 0) & ~read.scores & np.isin(rows.block, rows.block[read.scores])
    )
    reading.doubt(
        reading.holding(rows.density[is_beside]) & reading.is_open,
        "it scores parameters beside outcomes, though they have a prior",
    )
    reading.give(reading.holding(rows.density[read.varies]), Reason.CONSTRAINS)
    reading.give(reading.holding(rows.density[~read.varies & ~read.literal & ~read.scores]), Reason.NOT_NAMED)
    reading.observe(outcomes.carrier[(outcomes.leaf < 0) & (outcomes.carrier >= 0)])
    if unseen.size:  # The data that give them their bounds, place or sign are outcomes.
        reading.give(graph.reached_by(unseen), Reason.UNSEEN)
        places = np.searchsorted(graph.elements, unseen)
        reading.observe(joined([bounds[places] for bounds in read.bounds]))
        reading.observe(
            rows.variate[read.unseen], bool((outcomes.measure[outcomes.leaf < 0] == Measure.MASS).any())
        )
    reading.doubt(
        reading.holding(rows.density[read.may_be_unseen]),
        "its bounded parameters have the model of some outcomes, and may be censored ones",
        unseen=read.generates[read.may_be_unseen],
    )
    is_boxed = ~(np.isinf(tape.value[read.bounds[0]]) | np.isinf(tape.value[read.bounds[1]]))
    boxed = generating & read.is_centred & np.isin(read.generates, graph.elements[is_boxed])
    boxed &= ~np.isin(read.leads.leaf[rows.centre], reading.data)
    reading.doubt(
        reading.holding(rows.density[boxed]),
        "it is a bounded parameter's only density, and is centred on data",
    )


def read_own_densities(reading: Reading) -> None:
    """One of data is likelihood throughout. One of parameters that have no other density is prior, but for the
    terms that outcomes reach."""
    graph, tape, terms = reading.graph, reading.tape, reading.terms
    if not (owners := np.unique(terms.owner[(terms.owner >= 0) & (terms.stated != PRIOR)])).size:
        return
    owner, members = graph.own_variates(owners)
    leads = data_leads(tape, reading.candidates, members)
    is_datum = (leads.leaf[members] >= 0) & (leads.distance[members] < SCALED) & tape.has(members, DATA)
    if (
        reading.named is None
    ):  # In a residual of a parameter that has no other density, the datum is a setting.
        is_datum &= ~tape.has(members, VARIES) | (
            tape.ancestors(members[is_datum])[reading.ungenerated].sum() < is_datum.sum()
        )
    leaves = leads.leaf[members[is_datum & ~np.isin(owner, terms.owner[reading.is_likelihood])]]
    reading.data = joined([reading.data, leaves])
    reading.hand_written += reading.variables_with(leaves)
    is_of_outcomes = is_datum | (
        tape.descendants(reading.data)[members] & (leads.distance[members] < 2 * SCALED)
    )
    reading.give(np.isin(terms.owner, owner[is_of_outcomes]), Reason.HAND_WRITTEN)
    direct = reading.densities.generates[reading.densities.is_direct]
    is_free = tape.is_op(members, "parameter") & ~np.isin(tape.origin[members], direct)
    singles = joined([each.ids for each in reading.variables_with(reading.data)])
    by_outcomes = data_leads(tape, reading.variables_with(singles), terms.value[reading.is_open])
    is_reached = (by_outcomes.leaf[terms.value] >= 0) & (by_outcomes.distance[terms.value] < 2 * SCALED)
    reading.give(np.isin(terms.owner, owner[is_free]) & ~is_reached, Reason.GENERATES)


def read_literals(reading: Reading) -> None:
    """Those that outcomes choose are read already, as in a hurdle."""
    graph, tape, read, rows = reading.graph, reading.tape, reading.densities, reading.densities.rows
    own = read.literal & (tape.has(rows.density, VARIES) | (read.stated == LIKELIHOOD))
    if not own.any() or not (own := own & graph.reaching(reading.is_open)[rows.density]).any():
        return
    values, is_wall = graph.anywhere(rows.density[own]), np.zeros(len(own), bool)
    is_wall[own] = ((values == 0) | (values == -np.inf)).all(1) & tape.has(rows.density[own], VARIES)
    reading.give(reading.holding(rows.density[is_wall]), Reason.WALL)
    is_zero = own & (rows.centre >= 0) & (tape.value[rows.variate] == 0)
    zeros = reading.holding(rows.density[is_zero & ~np.isin(rows.block, rows.block[own & ~is_zero])])
    reading.doubt(
        zeros & reading.is_open, "a zero under a symmetric density may be an outcome or a constraint"
    )
    reading.give(zeros, Reason.CONSTRAINS)
    is_open, sites = graph.reaching(reading.is_open)[rows.density], tape.site_numbers()[rows.block]
    # A pass whose chance is fixed, as at the last occasion of a capture history, is an outcome as the others are.
    own = read.literal & is_open & np.isin(sites, sites[own & is_open])
    reading.give(reading.holding(rows.density[own]), Reason.LITERAL)
    sources, variates = rows.density[own], rows.variate[own]
    found = outcome_rows(
        sources, measures(graph, rows.block[own]), tape.value[variates], rows.times[own], variate=variates
    )
    reading.score(found, sources)


def doubt_power_priors(reading: Reading) -> None:
    """Rule 7: some data have one fractional weight, beside others that have none."""
    own = reading.outcomes[reading.outcomes.leaf >= 0]
    for variable in reading.variables_with(own.leaf[own.times % 1 != 0]):
        is_fraction = np.isin(own.leaf, variable.ids) & (own.times != 1)
        weights = own.times[is_fraction]
        if (weights < 1).all() and np.ptp(weights) == 0 and (own.times == 1).any():
            reason = f"the density of `{variable.name}` has a fractional weight, as in a power prior"
            reading.doubt(reading.holding(own.source[is_fraction]), reason)
