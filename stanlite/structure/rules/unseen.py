"""Rule 3 for parameters that no built-in density generates. `DensityReading` has it for those that one does."""

import numpy as np

from stanlite.structure.rules.reading import REASONS, Reading, Reason
from stanlite.structure.tape.nodes import DATA, Ids, Mask, joined
from stanlite.structure.tape.probes import Variable
from stanlite.structure.terms import PRIOR


def read_unseen(reading: Reading) -> Ids:
    """Those in the variate of a likelihood of the user's, and those that are said to be censored outcomes."""
    graph, tape, terms = reading.graph, reading.tape, reading.terms
    ungenerated, is_likelihood = reading.ungenerated, reading.is_likelihood
    if not ungenerated.size or not is_likelihood.any():
        return joined([])
    found = [np.intersect1d(_own_variates(reading, is_likelihood), ungenerated)]
    for parameter in graph.parameters:
        is_bounded = np.isfinite(tape.value[joined([parameter.lower, parameter.upper])]).any()
        is_named = reading.named is not None and np.isin(parameter.ids, reading.named.parameters).any()
        is_left = np.isin(parameter.ids, ungenerated).all() and not np.isin(parameter.ids, found[0]).any()
        if not (is_left and (is_bounded or is_named)):
            continue
        own = np.isin(terms.increment, terms.increment[graph.reached_by(parameter.ids.ravel())])
        if not _may_be_censored(reading, parameter, own):
            continue
        if is_named or (reading.is_stated & (terms.stated != PRIOR))[own].all():
            reading.reasons[own & ~reading.is_stated] = REASONS.index(Reason.UNSEEN)
            found.append(parameter.ids)
        elif not is_likelihood[own].any():
            reason = (
                f"no other factor reads the bounded `{parameter.name}`, which may stand for censored outcomes"
            )
            reading.doubt(own, reason, unseen=parameter.ids.ravel())
    return joined(found)


def _own_variates(reading: Reading, chosen: Mask) -> Ids:
    owners = np.unique(reading.terms.owner[chosen])
    return reading.tape.origin[joined([reading.graph.own_variates(owners[owners >= 0])[1]])]


def _may_be_censored(reading: Reading, parameter: Variable, own: Mask) -> bool:
    """Whether the statements that read it have no outcomes, and could be its density given the likelihood's
    parameters. They could not if they may be the density of those."""
    graph, tape = reading.graph, reading.tape
    reaching = graph.reaching(own)
    others = np.setdiff1d(graph.elements[reaching[graph.elements]], parameter.ids)
    if (reaching[reading.data] & tape.has(reading.data, DATA)).any() or reaching[reading.sources].any():
        return False
    if not graph.reaching(reading.is_likelihood & ~own)[others].any():
        return False
    if (reading.terms.owner[own] >= 0).all() and np.isin(_own_variates(reading, own), parameter.ids).all():
        return True
    return (
        not reaching[reading.densities.rows.density].any() and not np.isin(others, reading.ungenerated).any()
    )
