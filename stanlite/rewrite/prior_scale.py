"""A program in which the scale of one prior is multiplied by a factor, which is data."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from stanlite.errors import UsageError
from stanlite.library.entries import Distribution, Multivariate
from stanlite.rewrite.flattening import Flattening, flat_values
from stanlite.structure.model_structure import ModelStructure
from stanlite.structure.own_priors import picks_from, subjects_of
from stanlite.structure.tape.nodes import VARIES, Block, Ids
from stanlite.syntax import ast
from stanlite.syntax.densities import Written, arguments_of, with_densities, written_densities
from stanlite.syntax.spans import Span, place_of
from stanlite.typecheck.checker import check_program
from stanlite.typecheck.names import Namer, substituted, template

_WAY_OUT = "make a number in that prior data, and vary it by its name"


@dataclass(frozen=True, slots=True)
class Scaled:
    """`program` is typed, and `data` are to be added to the model's own. `places` are those of the densities."""

    program: ast.Program
    data: dict[str, Any]
    factor: str
    places: tuple[Span, ...]


def with_prior_scale(structure: ModelStructure, variable: str, nodes: Ids, label: str) -> Scaled:
    """For the prior of these nodes of `variable`, which messages call `label`."""
    graph, program = structure.graph, structure.program
    tape, rows, namer = graph.tape, graph.variates, Namer(program)
    subjects, nodes = subjects_of(structure), tape.origin[nodes]
    variable = next((each.name for each in graph.parameters if np.isin(nodes, each.ids).all()), variable)
    is_chosen = np.isin(subjects, nodes) | ((subjects >= 0) & np.isin(tape.origin[rows.variate], nodes))
    if not is_chosen.any():
        behind = graph.names_of(tape.ancestors(nodes), graph.parameters)
        hint = (
            _WAY_OUT
            if behind == (variable,)
            else f"vary the prior of {' or '.join(f'`{x}`' for x in behind)}"
        )
        raise UsageError(
            f"`{label}` has no built-in density as its prior, so it has no scale to vary", hint=hint
        )
    factor, written = ast.Variable(namer.fresh(f"{variable}_prior_scale")), written_densities(program)
    declared, data = (
        [ast.Declare(factor.name, ast.SizedType("real", lower=ast.IntLiteral(0)))],
        dict[str, Any]({factor.name: 1.0}),
    )
    flattening, changes, sites = Flattening(namer), dict[Span, Any](), tape.site_numbers()[rows.block]
    for site in np.unique(sites[is_chosen]):
        own = sites == site
        block = tape.blocks[rows.block[own][0]]
        density = _scalable(block, written, label)
        by: ast.Expr = factor
        if not is_chosen[own].all():
            if not isinstance(block.family, Distribution) or not picks_from(density, variable):
                raise _refusal(block, label, "is the prior of other elements too, and cannot be taken apart")
            whole = next(
                each for each in (*graph.parameters, *graph.trace.transformed) if each.name == variable
            )
            sized = next(
                x.declared
                for x in (*program.parameters, *program.transformed_parameters)
                if isinstance(x, ast.Declare) and x.name == variable
            )
            mask = namer.fresh(f"{variable}_is_scaled")
            declared.append(ast.Declare(mask, ast.SizedType("vector", (ast.IntLiteral(whole.ids.size),))))
            data[mask] = flat_values(np.isin(tape.origin[whole.ids], nodes) * 1.0, sized.unsized)
            by = flattening.shaped(
                template("1 + (k - 1) * mask", k=factor, mask=mask), sized.unsized, sized.shape
            )
            by = substituted(variate := arguments_of(density)[0], {variable: by})
            by = ast.Call("to_vector", (by,)) if variate.type.rank else by
        changes[block.site.span] = partial(
            _widened, block.family, by, by is not factor and bool(arguments_of(density)[0].type.rank)
        )
        for normaliser in _normalisers(structure, rows.density[own & is_chosen]):
            if not is_chosen[own].all():
                raise _refusal(normaliser, label, "normalises the prior of other elements too")
            _scalable(normaliser, written, label)
            changes[normaliser.site.span] = partial(_widened, block.family, factor, False)
    program = with_densities(program, changes)
    program = replace(
        program, functions=(*program.functions, *flattening.functions), data=(*program.data, *declared)
    )
    return Scaled(check_program(program), data, factor.name, tuple(changes))


def _normalisers(structure: ModelStructure, densities: Ids) -> list[Block]:
    """The subtracted CDFs of the same law, where they vary. A constant one goes into the prior's mass."""
    graph, terms = structure.graph, structure.graph.terms
    is_window = graph.tape.is_op(terms.node, "window") & graph.tape.has(terms.node, VARIES)
    windows = terms.node[is_window & (terms.weight < 0) & ~structure.roles.is_likelihood]
    return [
        block
        for block, _ in graph.tape.by_block(windows[np.isin(graph.laws(windows), graph.laws(densities))])
    ]


def _refusal(block: Block, label: str, fault: str) -> UsageError:
    span = block.site.span
    return UsageError(
        f"the prior of `{label}` cannot be scaled: {place_of(span)} {fault}", span.location, _WAY_OUT
    )


def _scalable(block: Block, written: dict[Span, Written], label: str) -> Written:
    assert block.family is not None
    if block.family.scale is None and block.family.name != "std_normal":
        raise _refusal(block, label, f"has `{block.family.name}`, which has no scale")
    if block.site.calls or block.site.span not in written:
        raise _refusal(block, label, "is inside a function or another call")
    return written[block.site.span]


def _widened(family: Distribution | Multivariate, by: ast.Expr, is_vector: bool, written: Written) -> Written:
    args, name = (
        list(arguments_of(written)),
        written.distribution if isinstance(written, ast.Tilde) else written.name,
    )
    if family.scale is None:
        args, name = [*args, ast.IntLiteral(0), by], name.removeprefix("std_")
    else:
        position, power = family.scale
        scale = args[position]
        if scale.type.dims or (is_vector and scale.type.rank):
            scale = ast.Call("to_vector", (scale,))
        op = (
            "./"
            if power < 0 and is_vector
            else "/"
            if power < 0
            else ".*"
            if is_vector and args[position].type.rank
            else "*"
        )
        args[position] = ast.Binary(op, scale, by if abs(power) == 1 else ast.Call("square", (by,)))
    if isinstance(written, ast.Tilde):
        return replace(written, distribution=name, args=tuple(args[1:]))
    return replace(written, name=name, args=tuple(args), conditional=True)
