"""Signs that a program's evidence, though right as it is written, is not the one that its author wants."""

from collections.abc import Iterator

import numpy as np

from stanlite.structure.graph import FactorGraph
from stanlite.structure.normalisation import log_slopes, summarised
from stanlite.structure.outcomes import Measure
from stanlite.structure.roles import Roles
from stanlite.structure.tape.nodes import DATA, VARIES, Mask
from stanlite.structure.tape.probes import NEAR
from stanlite.syntax import ast
from stanlite.syntax.spans import listed, place_of
from stanlite.typecheck.refusals import reached_nodes


def warnings_of(graph: FactorGraph, roles: Roles) -> Iterator[str]:
    """They leave the evidence as it is."""
    if len(graph.terms) and not roles.is_likelihood.any() and graph.tape.has(graph.terms.value, DATA).any():
        yield "no term is a likelihood, so the evidence is 1 whatever the prior: see `explain`"
    read, rows, tape = roles.densities, roles.densities.rows, graph.tape
    is_plain = ~graph.is_built_in_density(graph.terms.node) & ~roles.is_likelihood
    with_terms = tape.descendants(graph.elements[graph.reaching(is_plain)[graph.elements]])
    suspects = read.varies & ~read.is_direct & ~read.scores & ~read.unseen & ~with_terms[rows.variate]
    for own in _by_block(graph, suspects & (rows.term >= 0)):
        if not _is_affine(graph, own):
            names = listed(graph.names_of(tape.ancestors(rows.variate[own]), graph.parameters))
            yield (
                f"{place_of(tape.blocks[rows.block[own][0]].site.span)} has the density of a non-linear function of "
                f"{names}, and no Jacobian: the prior is normalised as it is written"
            )
    if twice := graph.names_of(summarised(graph, roles.outcomes)):
        yield (
            f"a summary of {listed(twice)} is in their own density, and is taken as fixed: "
            "the evidence uses these data twice"
        )
    if roles.log_excess is None:
        yield from _outcomes_with_no_jacobian(graph, roles)


def _by_block(graph: FactorGraph, chosen: Mask) -> Iterator[Mask]:
    """The first rows of each place in the program."""
    blocks = graph.variates.block
    for number in {graph.tape.blocks[k].site.span: k for k in np.unique(blocks[chosen])[::-1]}.values():
        yield chosen & (blocks == number)


def _is_affine(graph: FactorGraph, own: Mask) -> bool:
    """In the parameters that have no other prior, or else in all. Then the Jacobian is a constant."""
    first, second = graph.probes[:, [len(NEAR) - 2]], graph.probes[:, [len(NEAR) - 1]]
    values = graph.at(graph.variates.variate[own], np.hstack([first, second, (first + second) / 2]))
    return bool(np.allclose(values[:, :2].mean(1), values[:, 2], 1e-7, 1e-9, True)) or _has_unit_slope(
        graph, own
    )


def _has_unit_slope(graph: FactorGraph, own: Mask) -> bool:
    """Whether each variate is a parameter plus something else, as an innovation is."""
    tape, nodes = graph.tape, graph.variates.variate[own]
    for _ in range(4):
        if not tape.is_op(nodes, "add", "subtract").all():
            return False
        sides = [
            np.concatenate([block.operands[k] for _, block in tape.within(tape.mask(tape.origin[nodes]))])
            for k in (0, 1)
        ]
        if any(tape.is_op(side, "parameter").all() for side in sides):
            return True
        nodes = sides[0]
    return False


def _outcomes_with_no_jacobian(graph: FactorGraph, roles: Roles) -> Iterator[str]:
    outcomes = roles.outcomes
    own = outcomes[(outcomes.measure == Measure.DENSITY) & (outcomes.leaf >= 0) & (outcomes.variate >= 0)]
    own = own[graph.tape.has(own.variate, VARIES) & (own.is_shift == 0)]
    if len(own) and (moves := np.ptp(log_slopes(graph, own, False), axis=1) > 1e-4).any():
        yield (
            f"{place_of(graph.tape.block_of(own.source[moves][0]).site.span)} has the density of a function of "
            f"{listed(graph.names_of(own.leaf[moves]))} and parameters, and no Jacobian "
            "that makes it a density of the outcomes"
        )


def notes_of(graph: FactorGraph, roles: Roles) -> Iterator[str]:
    if roles.unseen.size:
        yield f"{listed(graph.names_of(roles.unseen))} stands for unseen outcomes, and is no part of the prior"
    if roles.are_transformed:
        yield (
            "the evidence is that of transformed data: a Bayes factor against a model of the data on another scale "
            "needs the Jacobian in the program"
        )
    leaves = roles.data[graph.tape.has(roles.data, DATA)]
    if (graph.reached_by(leaves) & ~roles.is_likelihood).any():
        names = graph.names_of(leaves[graph.reaching(~roles.is_likelihood)[leaves]])
        yield f"the prior depends on the outcomes {listed(names)}, and is taken as it is written"


def approximations(program: ast.Program) -> tuple[str, ...]:
    """Notes on the terms that stand in for an integral."""
    places = {
        place_of(node.span): None
        for node in reached_nodes(program, *program.transformed_parameters, *program.model)
        if isinstance(node, ast.Call) and node.name.startswith("laplace_marginal") and not node.user_defined
    }
    note = (
        f"{', '.join(places)}: the likelihood is itself a Laplace approximation; the standard error leaves out "
        "its error, which is zero only for Gaussian observations"
    )
    return (note,) if places else ()
