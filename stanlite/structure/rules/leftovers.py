"""Rule 4: a factor that is left over constrains the prior, unless data other than settings reach it."""

from dataclasses import dataclass

import numpy as np

from stanlite.library.entries import Distribution
from stanlite.structure.graph import Indexes
from stanlite.structure.rules.hand_written import find_outcome
from stanlite.structure.rules.plain_terms import is_log_probability
from stanlite.structure.rules.reading import Reading, Reason
from stanlite.structure.tape.nodes import DATA, DENSITY, SIZE, VARIES, Mask, joined
from stanlite.structure.tape.probes import Variable
from stanlite.syntax.spans import listed

# For each trick: its dummy outcome, and the operations that may join the constant to the density.
_TRICKS = {"poisson": (0, ("add", "subtract", "minus")), "bernoulli": (1, ("divide",))}


@dataclass(frozen=True, slots=True)
class _Factor:
    """`data` reach its value, and `indexes` only choose it. It reads `free` parameters that have no density."""

    terms: Indexes
    parameters: Mask
    data: list[Variable]
    indexes: list[Variable]
    free: int
    may_generate: bool  # No datum has more elements in it than that, so each could be a parameter's setting.

    @property
    def names(self) -> set[str]:
        return {each.name for each in (*self.data, *self.indexes)}


def _factors(reading: Reading) -> list[_Factor]:
    graph, tape, found = reading.graph, reading.tape, []
    ungenerated = reading.ungenerated
    for site in reading.terms.by_site(reading.is_open):
        reaching, chosen = graph.reaching(site), reading.variables_with(graph.reaching(site, True))
        data = [each for each in chosen if (reaching[each.ids] & tape.has(each.ids, DATA)).any()]
        indexes = [each for each in chosen if each.ids.ndim and not reaching[each.ids].any()]
        free = int(reaching[ungenerated].sum())
        may_generate = free > 0 and all(reaching[each.ids].sum() <= free for each in data)
        found.append(_Factor(site, reaching[graph.elements], data, indexes, free, may_generate))
    return found


def _is_penalty(reading: Reading, factor: _Factor) -> bool:
    """Whether indexes only pair parameters under a square or an absolute value, as neighbours are paired."""
    nodes = reading.terms.node[factor.terms]
    if (
        reading.tape.has(nodes, DATA | DENSITY).any()
        or not reading.tape.is_op(nodes, "square", "pow", "abs", "multiply").all()
    ):
        return False
    signs = np.sign(reading.graph.at(nodes[:8]))
    return bool(signs.min() * signs.max() >= 0)


def read_sole_likelihood(reading: Reading) -> bool:
    """With no other likelihood, the terms that data reach are one, unless they could be a parameter's prior."""
    if reading.is_likelihood.any() or reading.named is not None or _unmatched_with_data(reading).any():
        return False
    factors = [each for each in _factors(reading) if each.parameters.any() and each.names]
    factors = [each for each in factors if not _is_penalty(reading, each) or each.data]
    sure = [each for each in factors if not each.may_generate or not each.data]
    names = set().union(*(each.names for each in sure))
    if not sure or (any(each.free for each in sure) and not _is_connected(sure)):
        return False
    terms = joined([each.terms for each in factors if each.names & names])
    reading.give(terms, Reason.HAND_WRITTEN)
    _score_by_hand(reading, names)
    return True


def read_tricks(reading: Reading) -> None:
    """BUGS's zeros and ones tricks: a dummy outcome, whose rate or chance is a hand-written density and a constant."""
    tape, read, rows = reading.tape, reading.densities, reading.densities.rows
    for block, where in tape.by_block(
        rows.density[own := np.flatnonzero((read.scores | read.literal) & (rows.term >= 0))]
    ):
        if not isinstance(block.family, Distribution) or block.family.name not in _TRICKS:
            continue
        (dummy, ops), chosen = _TRICKS[block.family.name], own[where]
        args = block.operands[1][rows.density[chosen] - block.start]
        reaching = tape.ancestors(args)
        names = {each.name for each in reading.variables_with(reaching) if each.ids.ndim}
        inner = [each for _, each in tape.within(tape.mask(tape.origin[args]))]
        has_constant = all(
            each.op == "minus" or not tape.has(joined(each.operands), VARIES).all() for each in inner
        )
        if (
            names
            and (tape.value[rows.variate[chosen]] == dummy).all()
            and tape.is_op(args, *ops).all()
            and has_constant
        ):
            read.scores[chosen] = read.literal[chosen] = False
            reading.give(rows.term[chosen], Reason.HAND_WRITTEN)
            _score_by_hand(reading, names)


def read_stated(reading: Reading) -> None:
    """Terms that are stated to be likelihood, and that no rule has found outcomes for."""
    own = reading.is_open & reading.is_stated
    if own.any() and not find_outcome(reading, np.flatnonzero(own).astype(np.int32)):
        factors = [each for each in _factors(reading) if own[each.terms].any() and each.parameters.any()]
        if not reading.is_likelihood.any():
            _score_by_hand(reading, set().union(*(each.names for each in factors)))
    reading.give(own, Reason.STATED_LIKELIHOOD)


def _score_by_hand(reading: Reading, names: set[str]) -> None:
    variables = [each for each in reading.graph.data if each.name in names]
    # The compiled call of an embedded Laplace approximation takes its indexes as values.
    calls = joined([block.operands[0] for block in reading.tape.blocks if block.op == "marginal"])
    by_value = reading.tape.ancestors_until(
        reading.terms.value[reading.is_likelihood | reading.is_stated], calls
    )
    valued = [each for each in variables if by_value[each.ids].any()]
    variables = [each for each in variables if not _is_predictor(reading, each)] or valued or variables
    reading.hand_written += variables
    reading.data = joined([reading.data, *(each.ids for each in variables)])


def _is_connected(factors: list[_Factor]) -> bool:
    """Through the data that they share."""
    names = set(factors[0].names)
    for _ in factors:
        names = names.union(*(each.names for each in factors if each.names & names))
    return all(each.names & names for each in factors)


def _is_predictor(reading: Reading, variable: Variable) -> bool:
    """Whether it meets parameters only as their coefficient or index, and on the way to some term."""
    tape = reading.tape
    operands, readers = tape.edges(
        True, reading.graph.reaching(reading.is_likelihood | reading.is_stated, True)
    )
    is_own = (
        tape.descendants(variable.ids.ravel())[operands]
        & ~tape.has(operands, VARIES)
        & tape.has(readers, VARIES)
    )
    is_own &= ~tape.mask(operands[tape.is_op(readers, "marginal")])[readers] | ~tape.is_op(readers, "call")
    if not is_own.any():  # It only makes conditions.
        return False
    meeting = tape.mask(readers[is_own & ~tape.is_op(readers, "dot", "group")])
    partners = operands[meeting[readers] & tape.has(operands, VARIES)]
    if meeting[reading.terms.value].any():
        return False
    is_product = tape.is_op(np.flatnonzero(meeting), "multiply", "parameter", "unknown").all()
    return bool(is_product and tape.is_op(partners, "parameter", "unknown").all())


def read_leftovers(reading: Reading, log_excess: float | None) -> None:
    if reading.is_open.any():
        judge = _Judge(reading, log_excess)
        for factor in _factors(reading):
            reason, doubt = judge(factor)
            reading.give(factor.terms, reason)
            if doubt:
                reading.doubt(factor.terms, doubt)
    if not reading.is_likelihood.any():  # It may be written backwards.
        reading.doubt(_unmatched_with_data(reading), "no term is a likelihood, and this one has data in it")


def _unmatched_with_data(reading: Reading) -> Mask:
    """The densities of parameters that generate none of them, and that data reach."""
    read = reading.densities
    return reading.holding(
        read.rows.density[read.varies & (read.generates < 0) & reading.tape.has(read.rows.density, DATA)]
    )


class _Judge:
    def __init__(self, reading: Reading, log_excess: float | None) -> None:
        self.reading, self.is_normalised, self.is_known = reading, log_excess == 0, log_excess is not None
        graph, terms, read = reading.graph, reading.terms, reading.densities
        is_likelihood, is_prior = reading.is_likelihood, ~reading.is_open & ~reading.is_likelihood
        self.has_likelihood = is_likelihood.any()
        self.with_likelihood, self.with_prior = (
            np.unique(terms.increment[own]) for own in (is_likelihood, is_prior)
        )
        outcomes = reading.variables_with(reading.data)
        sizes = [
            *(size for each in outcomes for size in (each.ids.size, *each.ids.shape[:1])),
            len(reading.outcomes),
        ]
        self.sizes = {int(size) for size in (*sizes, *np.bincount(terms.site[is_likelihood])) if size > 1}
        self.is_by_hand = (
            bool(reading.hand_written) or (is_likelihood & ~reading.holding(reading.sources)).any()
        )
        transformed = read.rows.variate[read.varies & ~read.scores & ~read.unseen & ~read.is_direct]
        self.in_transformed = reading.tape.ancestors(transformed)[graph.elements]

    def _grows(self, factor: _Factor) -> bool:
        """Whether it is added once for each outcome, and not for each element of a parameter that it may belong to."""
        terms, graph = self.reading.terms, self.reading.graph
        total = abs(np.nansum(terms.count[factor.terms]))
        counts = {
            len(factor.terms),
            total,
            2 * total * (len(factor.terms) == 1),
            total / max(np.abs(terms.weight[factor.terms]).min(), 1e-300),
        }
        own = self.in_transformed | np.isin(graph.elements, self.reading.ungenerated)
        sizes = {int(own[np.isin(graph.elements, each.ids)].sum()) for each in graph.parameters}
        return any(round(count, 9) in self.sizes - sizes for count in counts)

    def __call__(self, factor: _Factor) -> tuple[Reason, str | None]:
        reading, site = self.reading, factor.terms
        tape, terms = reading.tape, reading.terms
        if tape.is_op(terms.node[site], "wall").all() or np.isinf(tape.value[terms.node[site]]).all():
            return Reason.WALL, None
        is_with_prior = np.isin(terms.increment[site], self.with_prior).any()
        is_beside = np.isin(terms.increment[site], self.with_likelihood).any() and not is_with_prior
        grows, is_named = self._grows(factor), reading.named is not None
        if not factor.parameters.any():
            if not self.is_normalised and (grows or is_beside):
                return Reason.GROWS, None
            is_sure = self.is_known or is_with_prior
            return (
                Reason.CONSTANT,
                None if is_sure else "this constant may belong to the likelihood, whose integral is unknown",
            )
        if grows and not (factor.indexes and _is_penalty(reading, factor)):
            is_conditioning = (terms.count[site] < 0).all() and is_log_probability(reading, site)
            if (
                is_conditioning
                or (is_beside and (terms.count[site] == 1).all())
                or (not self.is_known and self.is_by_hand)
            ):
                return Reason.GROWS, None
            reason = Reason.CONSTRAINS if is_named and self.is_known and not is_beside else Reason.GROWS
            return reason, "it is added once for each outcome, but does not normalise their density"
        prior = Reason.GENERATES if factor.free else Reason.CONSTRAINS
        is_jacobian = self.in_transformed[factor.parameters].all()
        if not self.is_known and (
            is_beside or not (is_with_prior or is_jacobian or _is_penalty(reading, factor))
        ):
            return (
                Reason.GROWS if is_beside else prior,
                "it may be what normalises the likelihood, whose integral is unknown",
            )
        if self._has_only_settings(factor):
            return prior, None
        doubt = f"it is no density, and {listed(factor.names) or 'its count'} may be outcomes or settings"
        return prior if is_named else Reason.HAND_WRITTEN, doubt

    def _has_only_settings(self, factor: _Factor) -> bool:
        reading = self.reading
        if not factor.names:
            return self.has_likelihood or not reading.tape.has(reading.terms.value[factor.terms], SIZE).any()
        if _is_penalty(reading, factor) and all(not each.ids.ndim for each in factor.data):
            return self.has_likelihood or not factor.data
        is_cdf = reading.tape.has(reading.terms.node[factor.terms], DENSITY).all()
        has_count = any(each.keyword == "int" for each in factor.data) and is_log_probability(
            reading, factor.terms
        )
        if not self.has_likelihood or has_count or (factor.indexes and not factor.data):
            return False
        if factor.may_generate or _is_quadratic_form(reading, factor):
            return True
        return bool(is_cdf and all(not each.ids.ndim for each in factor.data))


def _is_quadratic_form(reading: Reading, factor: _Factor) -> bool:
    """Whether doubling parameters that lack a density makes it four times as large. Its data are then weights."""
    graph = reading.graph
    points, values = graph.probes[:, 3:6], reading.terms.value[factor.terms]
    for parameter in graph.parameters:
        own = np.isin(graph.elements, parameter.ids) & factor.parameters
        if own.sum() > 1 and np.isin(parameter.ids, reading.ungenerated).all():
            doubled = np.where(own[:, None], 2 * points, points)
            if np.allclose(graph.at(values, doubled).sum(0), 4 * graph.at(values, points).sum(0)):
                return True
    return False
