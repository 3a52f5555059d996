"""Rule 2, where the form does not tell: integrate the likelihood, and see which loose terms normalise it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from stanlite.protocols import FloatArray
from stanlite.structure.graph import Indexes
from stanlite.structure.integrals import cancelling
from stanlite.structure.leads import data_leads
from stanlite.structure.normalisation import Total, by_algebra, choose_own_laws, distinct
from stanlite.structure.outcome_integrals import ByQuadrature
from stanlite.structure.outcomes import Measure, Outcomes, all_of, outcome_rows
from stanlite.structure.rules.reading import Reading, Reason
from stanlite.structure.tape.nodes import CONTROL, DATA, VARIES, Ids, joined
from stanlite.structure.tape.probes import Variable

_MOST_CANDIDATES = 3  # Variables that are tried as the outcome of a hand-written density.
_MOST_IN_A_PROCESS = 7  # Loose factors.


@dataclass(frozen=True, slots=True)
class Normalised:
    """`log_excess` is the log of the likelihood's integral over the `outcomes`, or None if that is unknown or moves
    with the parameters. If they `are_transformed`, they are functions of the data with no Jacobian."""

    outcomes: Outcomes
    log_excess: float | None
    are_transformed: bool = False


def _values(reading: Reading, site: Indexes) -> FloatArray:
    return np.asarray(reading.terms.weight[site, None] * reading.graph.at(reading.terms.value[site]))


def _fit(reading: Reading, total: Total, loose: Sequence[Indexes]) -> tuple[Ids, float] | None:
    """The loose terms that make the total constant, or zero if some do, and what is left of it."""
    varies = [reading.tape.has(reading.terms.value[site], VARIES).any() for site in loose]
    moving, fixed = (
        [site for site, own in zip(loose, varies, strict=True) if own == kind] for kind in (True, False)
    )
    values = [total.of_factor(_values(reading, site)) for site in moving]
    if (chosen := cancelling(total.log, values, total.size, False)) is None:
        return None
    left, size = (
        total.log + sum(values[k] for k in chosen),
        total.size + sum(np.abs(values[k]) for k in chosen),
    )
    best = [np.nanargmin(np.where(np.isfinite(left), size, np.nan))]
    exact = cancelling(
        left[best], [total.of_factor(_values(reading, site))[:1] for site in fixed], size[best], True
    )
    terms = joined([*(moving[k] for k in chosen), *(fixed[k] for k in exact or ())])
    return terms, float(left[best[0]]) if exact is None else 0.0


def find_outcome(reading: Reading, chosen: Ids) -> bool:
    """Whether these open terms are a density of one variable that reaches them, up to a constant. If so it is an
    outcome. With no more elements than there are parameters that lack a prior, it could as well be their centre."""
    graph, tape, terms = reading.graph, reading.tape, reading.terms
    reaching, is_scored = graph.reaching(chosen, True), tape.mask(reading.data)

    def may_be_outcome(variable: Variable) -> bool:
        if not (tape.has(variable.ids, DATA) & reaching[variable.ids]).any() or is_scored[variable.ids].any():
            return False
        free = graph.reaching(chosen[graph.reached_by(variable.ids.ravel(), True)[chosen]])[
            reading.ungenerated
        ]
        is_count = variable.keyword == "int" and not reading.is_likelihood.any()
        return bool(is_count or reaching[variable.ids].sum() > free.sum())

    variables = list(filter(may_be_outcome, reading.candidates))
    leads = data_leads(tape, variables, terms.value[chosen]).leaf[terms.value[chosen]]
    variables.sort(
        key=lambda each: (not each.ids.ndim, each.keyword != "int", not np.isin(leads, each.ids).any())
    )
    for variable in variables[:_MOST_CANDIDATES]:
        own = graph.reached_by(variable.ids.ravel(), True) & reading.is_open
        for total in ByQuadrature(graph, variable, ~reading.is_open).totals():
            found = _fit(reading, total, terms.by_site(reading.is_open & ~own))
            # A sum over a range that was only guessed can be constant by symmetry, as over the indexes of a graph.
            if found and (found[1] == 0 or tape.descendants(variable.ids.ravel())[terms.value[own]].any()):
                reading.hand_written.append(variable)
                reading.data = joined([reading.data, total.outcomes.leaf])
                reading.give(own, Reason.HAND_WRITTEN)
                return True
    return False


def _totals(reading: Reading) -> Iterator[Total]:
    """Ways to integrate the likelihood, the cheapest first."""
    graph, outcomes, sources = reading.graph, reading.outcomes, reading.sources
    kept = reading.is_likelihood & ~reading.truncations
    if (outcomes.measure == Measure.UNKNOWN).any():
        return
    if not reading.hand_written:
        for total in by_algebra(graph, kept, outcomes, sources):
            yield replace(
                total,
                log=total.log - reading.densities.log_slope_of_unseen(),
                outcomes=distinct(graph, total.outcomes),
            )
    scored = reading.variables_with(outcomes.leaf[outcomes.leaf >= 0])
    is_scoring = graph.is_built_in_density(reading.terms.node) & graph.tape.mask(sources)[reading.terms.node]
    reaching = graph.reaching(kept & ~is_scoring, True)
    variables = reading.hand_written or [each for each in scored if reaching[each.ids].any()]
    # Perhaps the loose terms truncate it.
    if not variables and (reading.is_open.any() or choose_own_laws(graph, outcomes)):
        variables = scored
    variables = list({id(each): each for each in variables}.values())
    if len(variables) == 2:  # Times, and whether each is of an event.
        variables = [each for each in variables if not _is_binary(reading, each)]
    if len(variables) == 1:
        yield from _by_quadrature(reading, variables[0])


def _is_binary(reading: Reading, variable: Variable) -> bool:
    return bool(np.isin(reading.tape.value[variable.ids], (0, 1)).all())


def _by_quadrature(reading: Reading, variable: Variable) -> Iterator[Total]:
    """Over this variable, and by algebra over the other outcomes."""
    graph, tape, outcomes = reading.graph, reading.tape, reading.outcomes
    is_own = np.isin(outcomes.leaf, variable.ids)
    others = outcomes[~is_own]
    inside = graph.reached_by(variable.ids.ravel(), True) & reading.is_likelihood
    inside &= ~reading.holding(others.source[others.leaf >= 0])
    is_inside = graph.reaching(inside)
    others, sources = others[~is_inside[others.source]], reading.sources[~is_inside[reading.sources]]
    truncations = reading.truncations & (inside | is_own.any())
    rest = next(
        by_algebra(graph, reading.is_likelihood & ~inside & ~reading.truncations, others, sources), None
    )
    if rest is None:
        return
    apart = truncations & ~inside
    rest = replace(rest, log=rest.log + reading.terms.weight[apart] @ graph.at(reading.terms.value[apart]))
    values = tape.value[variable.ids[graph.reaching(inside, True)[variable.ids]]]
    atoms = (
        np.setdiff1d(values, tape.value[outcomes.leaf[is_own]]) if is_own.any() else values[values == 0][:1]
    )
    quadrature = ByQuadrature(graph, variable, ~inside)
    for total in quadrature.totals(atoms.tolist() if len(atoms) <= 2 else []):
        both = all_of([distinct(graph, others), total.outcomes])
        yield replace(total, log=total.log + rest.log, size=total.size + rest.size, outcomes=both)


def normalise(reading: Reading) -> Normalised:
    """Gives the terms that normalise the likelihood their role."""
    tape, terms = reading.tape, reading.terms
    best: tuple[Total, Ids, float] | None = None
    # Such terms may truncate a likelihood that is normalised without them.
    count, sums = (
        len(reading.outcomes),
        np.bincount(terms.site, np.abs(np.nan_to_num(terms.count)))[terms.site],
    )
    may_truncate = count > 1 and (reading.is_open & (~tape.has(terms.value, VARIES) | (sums == count))).any()
    # Where data choose a mixture's components, as in a sum from `k` up, only a total of zero means anything.
    is_mixture = reading.holding(reading.sources) & ~tape.mask(reading.sources)[terms.node]
    is_selected, tried = (is_mixture & tape.has(terms.value, CONTROL)).any(), []
    for total in _totals(reading):
        tried.append(total)
        found = _fit(reading, total, terms.by_site(reading.is_open))
        if (
            found
            and (found[1] == 0 or not is_selected)
            and (best is None or (found[1] == 0 and (best[2] != 0 or found[0].size)))
        ):
            best = total, *found
            if found[1] == 0 and (found[0].size or not may_truncate):
                break
    left = reading.is_open & tape.has(terms.value, VARIES)
    left &= tape.has(terms.value, DATA | CONTROL) | tape.has(terms.control, CONTROL)
    left[best[1] if best else []] = False
    if left.any() and find_outcome(reading, np.flatnonzero(left).astype(np.int32)):
        return normalise(reading)
    if best:
        reading.give(best[1], Reason.NORMALISES)
        return Normalised(best[0].outcomes, best[2], best[0].is_transformed)
    return as_point_process(reading, tried)


def as_point_process(reading: Reading, totals: Iterable[Total] | None = None) -> Normalised:
    """For a likelihood that no loose terms make a density. Failing this too, its integral is unknown."""
    if (reading.is_open & reading.tape.has(reading.terms.value, VARIES)).any():
        for total in _totals(reading) if totals is None else totals:
            if _is_point_process(reading, total):
                return Normalised(total.outcomes, 0.0)
    return _unnormalised(reading)


def _unnormalised(reading: Reading) -> Normalised:
    """The outcomes include every other element that the likelihood reads of a variable that it scores by hand."""
    graph, tape, read = reading.graph, reading.tape, reading.densities
    outcomes = distinct(graph, reading.outcomes)
    reaching = graph.reaching(reading.is_likelihood & ~reading.holding(reading.sources), True)
    leaves = np.setdiff1d(reading.data, outcomes.leaf)
    leaves = leaves[reaching[leaves] & tape.has(leaves, DATA)]
    outcomes = all_of([outcomes, outcome_rows(leaves, Measure.UNKNOWN, tape.value[leaves], leaf=leaves)])
    reason = "the data in its variate may be outcomes with no Jacobian, or a prior's settings"
    reading.doubt(reading.holding(read.rows.density[read.tentative]), reason)
    return Normalised(outcomes, None)


def _is_point_process(reading: Reading, total: Total) -> bool:
    """Whether some loose factors complete each event's log intensity, and others are minus its integral."""
    loose = reading.terms.by_site(reading.is_open & reading.tape.has(reading.terms.value, VARIES))
    if (
        not 0 < len(loose) <= _MOST_IN_A_PROCESS
        or not len(total.outcomes)
        or not np.isfinite(total.log).all()
    ):
        return False
    values = np.array([_values(reading, site).sum(0) for site in loose])
    for parts in map(np.array, product(range(3), repeat=len(loose))):
        with np.errstate(all="ignore"):
            integral = np.exp((total.log + values[parts == 1].sum(0)) / len(total.outcomes))
            if np.allclose(values[parts == 2].sum(0) / integral, -1, 1e-5):
                reading.give(
                    joined([site for site, part in zip(loose, parts, strict=True) if part]), Reason.NORMALISES
                )
                return True
    return False
