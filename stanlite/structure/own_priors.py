"""Which terms are the own prior of the elements that a hypothesis ties, and how they can be taken away.

A built-in density that is written on the parameter is left out. Any other prior is *detached*: it keeps a copy of the
parameter that nothing else reads. The copy integrates out, which leaves a joint prior's marginal for the rest.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np

from stanlite.errors import UsageError
from stanlite.library.entries import Distribution
from stanlite.protocols import FloatArray
from stanlite.structure.generators import generators_of
from stanlite.structure.graph import FactorGraph, Indexes
from stanlite.structure.model_structure import ModelStructure
from stanlite.structure.support import support_of
from stanlite.structure.tape.nodes import VARIES, Ids, Mask, joined
from stanlite.structure.tape.probes import Variable
from stanlite.syntax import ast
from stanlite.syntax.densities import Written, arguments_of, written_densities
from stanlite.syntax.spans import Span, place_of
from stanlite.syntax.walk import map_children, walk
from stanlite.typecheck.checker import check_program
from stanlite.typecheck.names import Namer

# The families whose marginals are of the same kind, each with its scale matrix as a formula of its last argument.
MARGINALS = {
    **dict.fromkeys(("multi_normal", "multi_student_t"), "S"),
    **dict.fromkeys(
        ("multi_normal_cholesky", "multi_student_t_cholesky"), "multiply_lower_tri_self_transpose(S)"
    ),
    "multi_normal_prec": "inverse_spd(S)",
}


@dataclass(slots=True)
class Removal:
    """The densities to leave out whole, and those to leave out for the tied elements of a variable.

    For each `detached` variable, the numbers of its uses that read the copy, as `with_uses` counts them.
    """

    dropped: set[Span] = field(default_factory=set)
    masked: dict[Span, str] = field(default_factory=dict)
    detached: dict[str, set[int]] = field(default_factory=dict)


def with_uses(program: ast.Program, name: str, renamed: Mapping[int, str]) -> ast.Program:
    """With other names for some uses of a parameter. They count from 0, in the transformed parameters and the model."""
    numbers = count()

    def change(node: Any) -> Any:
        if isinstance(node, ast.Variable) and node.name == name:
            return replace(node, name=renamed.get(next(numbers), name))
        return map_children(node, change)

    derived = tuple(map(change, program.transformed_parameters))
    return replace(program, transformed_parameters=derived, model=tuple(map(change, program.model)))


def picks_from(written: Written, name: str) -> bool:
    """Whether the variate reads no real variable but this one. If it only picks, it can then pick from a mask."""
    reals = {
        n.name for n in walk(arguments_of(written)[0]) if isinstance(n, ast.Variable) and not n.type.is_int
    }
    return reals == {name}


def subjects_of(structure: ModelStructure) -> Ids:
    """For each row of the graph's variates, the element of which it is a prior, or -1."""
    graph, read = structure.graph, structure.roles.densities
    is_prior = (
        graph.reaching(~structure.roles.is_likelihood)[graph.variates.density] & ~read.scores & ~read.unseen
    )
    return np.where(
        is_prior, np.where(read.is_direct, graph.tape.origin[graph.variates.variate], read.generates), -1
    )


def removal_of(
    structure: ModelStructure, tied: Indexes, points: FloatArray, collapsed: Sequence[int], may_drop: bool
) -> Removal:
    """`points` are probes with the elements at `tied` in place. `collapsed` are the rows of the variates that lose
    their scale. Unless it `may_drop` a whole density, the removal serves any subset of the elements too."""
    return _Remover(structure, tied, points, np.array(collapsed, int), may_drop).run()


class _Remover:
    def __init__(
        self, structure: ModelStructure, tied: Indexes, points: FloatArray, collapsed: Indexes, may_drop: bool
    ) -> None:
        self.structure, self.points, self.collapsed, self.may_drop = structure, points, collapsed, may_drop
        self.graph = graph = structure.graph
        self.tape, self.terms, self.rows, read = (
            graph.tape,
            graph.terms,
            graph.variates,
            structure.roles.densities,
        )
        self.tied, self.is_prior = graph.elements[tied], ~structure.roles.is_likelihood
        self.is_number = dict(zip(self.tied.tolist(), np.ptp(points[tied], axis=1) == 0, strict=True))
        self.written = written_densities(structure.program)
        self.subject, self.is_direct = subjects_of(structure), read.is_direct
        is_wall = self.tape.is_op(self.terms.node, "wall") | np.isinf(self.tape.value[self.terms.node])
        self.is_loose = self.is_prior & self.tape.has(self.terms.value, VARIES) & ~is_wall
        self.is_loose[self.rows.term[self.rows.term >= 0]] = False
        self.owners = graph.own_variates(np.unique(self.terms.owner[self.terms.owner >= 0]))
        self.reached_by_free = graph.reached_by(np.setdiff1d(graph.elements, self.tied), True)

    def run(self) -> Removal:
        found, detached = Removal(), dict[str, tuple[Variable, Ids]]()
        variables = [(each, np.intersect1d(each.ids, self.tied)) for each in self.graph.parameters]
        plans = {each.name: self._without(each, own) for each, own in variables if own.size}
        # A copy of collapsed effects needs a copy of their scale.
        kept = self.collapsed[[plans[self._name(self.subject[row])] is None for row in self.collapsed]]
        self.scales = self._scales_of(kept)
        for variable, own in (pair for pair in variables if pair[1].size):
            if (plan := plans[variable.name]) is None or self.tape.ancestors(self.scales[1])[own].any():
                detached[variable.name] = variable, own
            else:
                found.dropped |= plan.dropped
                found.masked |= plan.masked
        found.detached = {name: set(self._uses_in_prior(*each)) for name, each in detached.items()}
        return found

    def _name(self, element: int) -> str:
        return self.graph.names_of(np.array([element]))[0]

    def _scales_of(self, rows: Indexes) -> tuple[Indexes, Ids]:
        """The terms of these rows, and the nodes of their scales."""
        nodes = [
            self.graph.argument(block, block.family.scale[0])[self.rows.density[rows[where]] - block.start]
            for block, where in self.tape.by_block(self.rows.density[rows])
            if block.family and block.family.scale
        ]
        return self.rows.term[rows], joined(nodes)

    def _without(self, variable: Variable, own: Ids) -> Removal | None:
        """How to leave out the prior of these elements, or None if it must be detached."""
        found, mine = Removal(), np.isin(self.subject, own)
        left = self._loose_terms(own) | self._holding(self.rows.density[mine & (self.rows.term < 0)])
        sites = self.tape.site_numbers()[self.rows.block]
        for site in np.unique(sites[mine & (self.rows.term >= 0)]):
            rows = sites == site
            block = self.tape.blocks[self.rows.block[rows][0]]
            written = None if block.site.calls else self.written.get(block.site.span)
            is_whole = np.isin(self.subject[rows], self.tied).all() and (self.rows.term[rows] >= 0).all()
            if written is not None and is_whole and self.may_drop:
                found.dropped.add(block.site.span)
            elif (
                written is not None
                and isinstance(block.family, Distribution)
                and (self.is_direct & (self.rows.term >= 0) & np.isin(self.subject, variable.ids))[rows].all()
                and picks_from(written, variable.name)
                and (
                    arguments_of(written)[0].type.rank or not any(a.type.rank for a in arguments_of(written))
                )
            ) or (written is not None and self._has_marginal(written, block.family, variable, own)):
                found.masked[block.site.span] = variable.name
            elif isinstance(block.family, Distribution):
                left[self.rows.term[rows & mine & (self.rows.term >= 0)]] = True
            else:
                return None
        is_whole_type = not variable.rank or len(own) == variable.ids.size
        return (
            found
            if is_whole_type and self._are_constant(left, own) and not self._is_normalised_apart(own, mine)
            else None
        )

    def _has_marginal(self, written: Written, family: Any, variable: Variable, own: Ids) -> bool:
        """Whether it is one elliptical density of the whole vector, which no bound cuts."""
        variate, *args = arguments_of(written)
        return bool(
            family.name in MARGINALS
            and variate == ast.Variable(variable.name)
            and not any(each.type.dims for each in (variate, *args))
            and np.isinf(self.tape.value[joined([variable.lower, variable.upper])]).all()
            and not (variable.rank or np.isin(self.subject[self.collapsed], own).any())
        )

    def _are_constant(self, terms: Mask, own: Ids) -> bool:
        """Whether the ties make finite numbers of these terms, which may then stay."""
        if not terms.any():
            return True
        if not all(self.is_number[each] for each in own.tolist()) or (terms & self.reached_by_free).any():
            return False
        values = self.graph.anywhere(self.terms.value[terms], self.points)
        is_single = self.may_drop or not any(self._mixes(term, own) for term in np.flatnonzero(terms)[:64])
        return bool(np.isfinite(values).all() and not np.ptp(values, axis=1).any() and is_single)

    def _mixes(self, term: int, own: Ids) -> bool:
        return bool(self.tape.ancestors(self.terms.value[term : term + 1])[own].sum() > 1)

    def _holding(self, nodes: Ids) -> Mask:
        return self.graph.reached_by(nodes) & self.is_prior if nodes.size else np.zeros(len(self.terms), bool)

    def _owned_by(self, elements: Ids) -> Mask:
        """The terms of the user's densities that have these in their variate."""
        marks, scalars = self.owners
        return np.isin(self.terms.owner, marks[self.tape.descendants(elements)[scalars]]) & self.is_prior

    def _loose_terms(self, own: Ids) -> Mask:
        """Their prior's terms that are no built-in density: a formula, a Jacobian, or a density of the user's."""
        graph, rows, owned = self.graph, self.rows, self._owned_by(own)
        of_others = (self.subject >= 0) & ~np.isin(self.subject, own) & (rows.term < 0)
        is_normaliser = self.tape.is_op(self.terms.node, "window") & (self.terms.weight < 0)
        plain = self.is_loose & graph.reached_by(own, True) & (self.terms.owner < 0) & ~is_normaliser
        plain &= ~self._holding(rows.density[of_others])
        if not plain.any():
            return owned
        others = np.setdiff1d(graph.elements, own)
        shared = plain & graph.reached_by(others, True)
        has_density = np.isin(own, self.subject[self.is_direct]).all() or owned.any()
        variable = next(each for each in graph.parameters if own[0] in each.ids)
        with_prior = self.tape.ancestors(self.owners[1]) | self.tape.mask(self.subject[self.subject >= 0])
        bare = np.setdiff1d(others[~with_prior[others]], variable.ids)
        is_number = all(self.is_number[each] for each in own.tolist())
        if (unclear := shared & graph.reached_by(bare, True)).any():
            if has_density and (is_number or not (plain & ~shared).any()):
                return owned
            raise self._refusal(variable, unclear, "may be its prior or that of another parameter")
        return owned | (plain & ~shared if has_density else plain)

    def _is_normalised_apart(self, own: Ids, mine: Mask) -> bool:
        """Whether a loose term may go with their densities, as `-log(s)` does with a density of `b / s`."""
        parents = np.setdiff1d(
            self.graph.elements[self.tape.ancestors(self.rows.density[mine])[self.graph.elements]], self.tied
        )
        if not parents.size or not (self.is_loose & self.graph.reached_by(parents)).any():
            return False
        at = np.searchsorted(self.graph.elements, own)
        return bool(
            (~self._generators.has_mass[at] | (self._generators.term[self._generators.unit[at]] < 0)).any()
            or self.tape.has(self._generators.mass[at], VARIES).any()
        )

    @cached_property
    def _generators(self) -> Any:
        roles = self.structure.roles
        return generators_of(self.graph, self.is_prior, support_of(self.graph, roles, roles.is_likelihood))

    def _own_terms(self, elements: Ids, loose: Mask) -> Mask:
        mine = np.isin(self.subject, elements)
        found = loose | self._holding(self.rows.density[mine & (self.rows.term < 0)])
        found[self.rows.term[mine & (self.rows.term >= 0)]] = True
        if self.tape.ancestors(self.scales[1])[elements].any():
            found[self.scales[0]] = True
        return found

    def _uses_in_prior(self, variable: Variable, own: Ids) -> Iterator[int]:
        """Each use of the variable is traced as a parameter of its own, which shows what that use reaches."""
        copies, uses = self._with_copies(variable)
        loose, sites = self._loose_terms(own), self.tape.site_numbers()[self.rows.block]
        mine = np.flatnonzero(np.isin(self.subject, own))
        ends = [self.subject[mine[sites[mine] == site][[0, -1]]] for site in np.unique(sites[mine])]
        tried = np.unique(joined([*ends, own[: 64 if loose.any() or self.scales[1].size else 0]]))
        own_terms = {each: self._own_terms(np.array([each]), loose) for each in tried.tolist()}
        elsewhere = (self.subject >= 0) & ~np.isin(self.subject, variable.ids)
        foreign = ~self.is_prior | ((self.terms.owner >= 0) & ~self._owned_by(variable.ids))
        foreign[self.rows.term[elsewhere & (self.rows.term >= 0)]] = True
        foreign &= ~self._own_terms(own, loose)
        for number, use in enumerate(uses):
            ids, first = use.ids.ravel(), variable.ids.flat[0]
            if any(
                (copies.reached_by(ids[[each - first]], True) & terms).any()
                for each, terms in own_terms.items()
            ):
                if (clash := copies.reached_by(ids[own - first], True) & foreign).any():
                    raise self._refusal(variable, clash, "reads a value that its prior reads too")
                yield number

    def _with_copies(self, variable: Variable) -> tuple[FactorGraph, list[Variable]]:
        program, name = self.structure.program, variable.name
        total = sum(
            getattr(n, "name", None) == name for n in walk(*program.transformed_parameters, *program.model)
        )
        namer, declared = Namer(program), next(each for each in program.parameters if each.name == name)
        names = {number: namer.fresh(name) for number in range(total)}
        parameters = (*program.parameters, *(replace(declared, name=each) for each in names.values()))
        program = replace(with_uses(program, name, names), parameters=parameters, generated_quantities=())
        copies = FactorGraph(check_program(program), self.graph.constants)
        if len(copies.terms) != len(self.terms) or (copies.terms.increment != self.terms.increment).any():
            raise self._refusal(variable, self.is_prior, "cannot be followed")
        return copies, copies.parameters[len(copies.parameters) - total :]

    def _refusal(self, variable: Variable, terms: Mask, fault: str) -> UsageError:
        span = self.graph.statement_of(int(np.argmax(terms)))
        return UsageError(
            f"the prior of `{variable.name}` cannot be taken away: {place_of(span)} {fault}",
            span.location,
            f"write that prior as a built-in density of `{variable.name}` itself, in a statement of its own",
        )
