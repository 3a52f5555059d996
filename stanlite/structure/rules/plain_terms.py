"""Terms that are no density: those that outcomes reach, Jacobians, and log probabilities of events (rules 1 and 2)."""

import numpy as np

from stanlite.structure.graph import Indexes
from stanlite.structure.leads import SUMMARISED, data_leads
from stanlite.structure.outcomes import Measure, outcome_rows
from stanlite.structure.rules.hand_written import find_outcome
from stanlite.structure.rules.reading import Reading, Reason
from stanlite.structure.tape.nodes import CONTROL, DATA, SIZE, VARIES, joined
from stanlite.structure.tape.statements import JACOBIAN
from stanlite.structure.terms import LOG_PROBABILITIES


def read_named(reading: Reading) -> None:
    """Data that `observed=` names and no density scores are scored by hand, or are counts."""
    graph, is_scored = reading.graph, reading.tape.mask(reading.data)
    for each in reading.candidates if reading.named is not None else ():
        if not is_scored[each.ids].any():
            reading.data = joined([reading.data, each.ids])
            own = graph.reached_by(each.ids.ravel(), True) & reading.is_open
            if reading.tape.has(each.ids, SIZE).any():
                reading.give(own, Reason.REACHED)
            elif own.any():
                reading.hand_written.append(each)


def read_reached(reading: Reading) -> None:
    """Single outcomes reach, choose or count these terms. One that has only their summary may be a prior's."""
    graph, tape, terms = reading.graph, reading.tape, reading.terms
    variables = reading.variables_with(reading.data)
    leaves = joined([reading.data, *(each.ids for each in variables if each.ids.ndim == 1)])
    if not reading.is_open.any() or not (leaves := leaves[tape.has(leaves, DATA)]).size:
        return
    by_value = graph.reached_by(leaves) & reading.is_open
    is_single = data_leads(tape, variables, terms.value[by_value]).distance[terms.value] < SUMMARISED
    is_wall = tape.is_op(terms.node, "wall") | np.isinf(tape.value[terms.node])
    is_count = tape.descendants(leaves)[terms.factor] & ~(terms.count % 1 > 0)
    reading.give(
        np.where(by_value, is_single | is_wall | is_count, graph.reached_by(leaves, True)), Reason.REACHED
    )
    # Under the very condition that lets an outcome be scored, a log probability is part of its density.
    is_beside = np.isin(terms.guard, terms.guard[reading.is_likelihood]) & tape.has(terms.guard, CONTROL)
    reading.give(is_beside & tape.is_op(terms.node, *LOG_PROBABILITIES) & (terms.count == 1), Reason.REACHED)


def read_jacobians(reading: Reading) -> None:
    """A term with nothing in it but what a transformed variate of parameters has goes with that prior."""
    graph, tape, read = reading.graph, reading.tape, reading.densities
    reading.give(graph.groups == JACOBIAN, Reason.NORMALISES_PRIOR)
    rows = (read.generates >= 0) & ~read.is_direct & ~read.unseen & ~read.scores
    if rows.any() and reading.is_open.any():
        leaves = joined([graph.elements, *(each.ids for each in graph.data)])
        outside = leaves[~tape.ancestors(read.rows.variate[rows])[leaves] & tape.has(leaves, VARIES | DATA)]
        own = graph.reached_by(read.generates[rows]) & ~graph.reached_by(outside)
        reading.give(own & tape.has(reading.terms.value, DATA), Reason.NORMALISES_PRIOR)


def is_log_probability(reading: Reading, site: Indexes) -> bool:
    nodes = reading.terms.node[site[:8]]
    return bool(
        reading.tape.is_op(nodes, *LOG_PROBABILITIES).all()
        and not (reading.graph.anywhere(nodes) > 1e-12).any()
    )


def read_events(reading: Reading) -> None:
    """Log probabilities whose outcome is in an index, a count or the rows of a design."""
    graph, tape, terms = reading.graph, reading.tape, reading.terms
    counts, found = joined([each.ids for each in graph.data if each.keyword == "int"]), []
    is_added = reading.is_open & tape.has(terms.node, VARIES) & tape.is_op(terms.node, *LOG_PROBABILITIES)
    for site in terms.by_site(is_added & (np.nan_to_num(terms.count, nan=-1) >= 0)):
        reaching = graph.reaching(site, True)
        selects = any(each.ids.ndim for each in reading.variables_with(reaching))
        repeats = tape.ancestors(terms.factor[site])[counts].any()
        # Beside a likelihood, weights on the logarithms of parameters with no other density may be their prior.
        may_be_prior = (
            reading.is_likelihood.any()
            and reaching[reading.ungenerated].any()
            and tape.has(terms.factor[site], DATA | SIZE).any()
        )
        is_allowed = reading.named is None or reaching[reading.named.data].any()
        is_event = reading.is_stated[site].all() or ((selects or repeats) and is_allowed and not may_be_prior)
        if is_event and not (terms.count[site] % 1).any() and is_log_probability(reading, site):
            found.append(site)
    if not found or find_outcome(reading, joined(found)):
        return
    for site in found:
        block = tape.block_of(terms.node[site[0]])
        event = LOG_PROBABILITIES[block.op]
        if block.op == "window":
            event = float(tape.value[block.operands[0][0]] == -np.inf)
        measure = Measure.UNKNOWN if event is None else Measure.MASS
        reading.give(site, Reason.EVENT)
        reading.score(
            outcome_rows(terms.node[site], measure, event or 0, terms.count[site]), terms.node[site]
        )
        if tape.has(terms.node[site], DATA).any():  # Its indexes are then predictors too.
            reading.observe(terms.factor[site])
        else:
            reading.observe(joined([terms.value[site], terms.control[site]]), True)
