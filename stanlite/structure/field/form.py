"""A program's target as a function of its field: quadratic terms and sites, in linear predictors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from stanlite.compiler.sites import SiteFunction
from stanlite.numerics.linear_forms import OFFSET, LinearForms, QuadraticTerms, Sites, of_factors
from stanlite.structure.field.affine import Affine, Sums, sums_of, together
from stanlite.structure.field.expressions import Expressions
from stanlite.structure.field.quadratic import Products
from stanlite.structure.field.sites import shapes_of
from stanlite.structure.field.variables import use_states, use_totals
from stanlite.structure.tape.nodes import ONE, joined
from stanlite.structure.tape.replay import Replay

_BRANCHES = ("log_mix", "log_sum_exp", "reduce", "select", "fmax", "max")


@dataclass(frozen=True, slots=True)
class FieldForm:
    """The target, with the Jacobian, up to a function of the hyperparameters. See `numerics.linear_forms`.

    The field has `size` variables x, under the `constraints` C x = 0. They are Stan's unconstrained coordinates of
    the parameters `names`, except that a recursion's states replace its innovations, that a long sum is a variable
    of its own, and that the parameters that are `summing_to_zero` keep their elements. `readout` gives the former
    from x, by parameter and then in the order of `Parameter.positions`; for those last, it gives the elements.
    Stan's volume is exp(`log_volume`) / |product of `pivots`| times that on the surface C x = 0.

    `factors` gives φ, a column for each column of the constrained elements of the other parameters, in their order.
    `owners` has, for each variable, the position in `names` of the parameter that it stands for, or -1.
    If it `has_branches`, as a mixture has, there may be a peak too narrow for any probe. `scaled_effects` is as
    `Products` has it. It `hides_scales` if the form for a transport would show more of how θ scales the field.
    """

    names: tuple[str, ...]
    size: int
    quadratic: QuadraticTerms
    sites: tuple[Sites, ...]
    constraints: sparse.csr_array
    readout: LinearForms
    summing_to_zero: frozenset[str]
    pivots: LinearForms
    log_volume: float
    factors: Replay
    owners: np.ndarray
    has_branches: bool
    scaled_effects: int
    hides_scales: bool


def form_of(expressions: Expressions, names: Sequence[str], for_transport: bool = False) -> FieldForm:
    """Raises `NoFormError` if the field passes through what cannot be written so, such as a solver.

    A form `for_transport` keeps priors apart from the likelihood, and has normals for the `scaled_effects`.
    """
    graph, parts = expressions.graph, [expressions.coordinates[name] for name in names]
    elements = {each.name: each.ids for each in graph.parameters}
    expressions = expressions.redirected(
        joined([elements[name] for name in names]), joined([part.elements for part in parts])
    )
    free, others = (
        joined([part.free for part in parts]),
        joined([expressions.walls, *(part.jacobian for part in parts)]),
    )
    target = together(
        [
            sums_of(0, expressions.same[graph.terms.value], graph.terms.weight),
            sums_of(0, expressions.same[others]),
        ]
    )
    affine = Affine(expressions, free, target.nodes)
    recursion = use_states(affine, free)
    totals, constraints = use_totals(affine)
    variables = joined([free, recursion.states, totals])
    owners = np.full(expressions.size, -1)
    owners[free] = np.repeat(np.arange(len(parts)), [part.free.size for part in parts])
    for state, replaced in zip(recursion.states.tolist(), recursion.replaced.tolist(), strict=True):
        owners[state] = owners[replaced]
    variables = variables[~np.isin(variables, recursion.replaced)]

    terms = affine.expanded(target.where(affine.moves[target.nodes]), ~affine.curved)
    products = Products(affine, as_normal=for_transport)
    terms = terms.where(terms.nodes != ONE)
    # A prior shrinks to its centre only with its Jacobian.
    is_jacobian = np.isin(terms.nodes, expressions.same[others]) & for_transport
    rest = together([products.take(terms.where(~is_jacobian)), terms.where(is_jacobian)])
    shapes = shapes_of(affine, rest, data_apart=for_transport)
    predictors, pairs = products.finished()
    arguments = [[affine.expanded(each) for each in shape[-3:]] for shape in shapes]
    readout = affine.expanded(sums_of(np.arange(len(free)), free))
    zero_sums = [row for part in parts if part.sums_to_zero for row in part.free]
    summed = affine.expanded(together([sums_of(len(totals) + k, row) for k, row in enumerate(zero_sums)]))

    every = [predictors, pairs, readout, recursion.pivots, *(each for own in arguments for each in own)]
    factors = joined([ONE, np.setdiff1d(joined([each.factors for each in every]), [ONE])])
    column, place = np.full(expressions.size, OFFSET), np.zeros(expressions.tape.size, np.int64)
    column[variables], place[factors] = np.arange(len(variables)), np.arange(len(factors))

    def forms(sums: Sums, count: int) -> LinearForms:
        return LinearForms(count, sums.rows, column[sums.nodes], place[sums.factors], sums.slopes)

    sites = []
    for shape, own in zip(shapes, arguments, strict=True):
        counts = [shape.kinds.count(kind) for kind in ("predictor", "coefficient", "shared")]
        sizes = counts[0] * shape.count, counts[1] * shape.count, counts[2]
        sites.append(
            Sites(SiteFunction(shape.source, shape.kinds), shape.count, shape.data, *map(forms, own, sizes))
        )
    weights = of_factors(place[pairs.factors], pairs.slopes)
    matrix = _matrix(forms(together([constraints, summed]), len(totals) + len(zero_sums)), len(variables))
    lengths = np.array([len(row) for row in zero_sums], float)
    hyper = joined([each.ids for each in graph.parameters if each.name not in names])
    return FieldForm(
        tuple(names),
        len(variables),
        QuadraticTerms(forms(predictors, products.count), pairs.rows, pairs.nodes, weights),
        tuple(sites),
        matrix,
        forms(readout, len(free)),
        frozenset(name for name, part in zip(names, parts, strict=True) if part.sums_to_zero),
        of_factors(place[recursion.pivots.factors], recursion.pivots.slopes),
        float(np.log(lengths).sum() - np.linalg.slogdet((matrix @ matrix.T).toarray())[1]) / 2,
        Replay(expressions.tape, hyper, factors),
        owners[variables],
        bool((affine.curved & expressions.is_op(*_BRANCHES)).any()),
        products.scaled_effects,
        products.scaled_effects > 0 or any(shape.is_merged and "shared" in shape.kinds for shape in shapes),
    )


def _matrix(forms: LinearForms, size: int) -> sparse.csr_array:
    return sparse.csr_array((forms.slopes, (forms.rows, forms.columns)), (forms.size, size))
