"""Which parameters form the latent field: many coordinates, linked as loosely as can be given the rest."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from stanlite.numerics.linear_forms import LARGEST_BLOCK
from stanlite.structure.field.affine import NoFormError
from stanlite.structure.field.expressions import Expressions
from stanlite.structure.field.form import FieldForm, form_of
from stanlite.structure.field.reach import Reach
from stanlite.structure.tape.nodes import Mask

_FEW = 4  # Coordinates, which are better left as hyperparameters than approximated.
_MANY = 30  # Coordinates, which are better approximated than left as hyperparameters.


class Choice(NamedTuple):
    """`form` is None where the field passes through what has no linear predictors, for the `reason` given.

    A `funnel` names effects that are not in the field, and the one number that is their scale.
    """

    names: tuple[str, ...]
    form: FieldForm | None
    reason: str = ""
    funnel: tuple[str, str] | None = None


def given_field(expressions: Expressions, names: Sequence[str]) -> Choice:
    return _field_of(Reach(expressions), names)


def _field_of(reach: Reach, names: Sequence[str]) -> Choice:
    expressions = reach.expressions
    ordered = tuple(each.name for each in expressions.graph.program.parameters if each.name in names)
    sizes = {name: each.free.size for name, each in expressions.coordinates.items()}
    outside = sorted(
        (name for name in sizes if name not in names and sizes[name] > _FEW), key=lambda name: -sizes[name]
    )
    funnels = (
        (name, scale) for name in outside for scale in reach.own_scales(name, names) if sizes[scale] == 1
    )
    choice = Choice(ordered, None, funnel=next(funnels, None))
    try:
        if unfit := [name for name in names if name not in sizes]:
            raise NoFormError(f"the type of `{unfit[0]}` ties its elements together")
        if reach.placing_others().intersection(names):
            raise NoFormError("the bounds, offset or multiplier of a parameter read it")
        return choice._replace(form=form_of(expressions, ordered))
    except NoFormError as error:
        return choice._replace(reason=error.problem)


def choose_field(expressions: Expressions) -> Choice:
    """Greedily, from the largest. Fixed effects are left out again if that splits the field into small blocks."""
    reach = Reach(expressions)
    sizes = {name: each.free.size for name, each in expressions.coordinates.items()}
    eligible = sizes.keys() - reach.placing_others()
    firm, scaling = list[str](), list[str]()
    for name in sorted(
        eligible, key=lambda name: (-sizes[name], reach.roughness(name), list(sizes).index(name))
    ):
        chosen, is_bounded = [*firm, *scaling], expressions.coordinates[name].jacobian.size > 0
        is_large = sizes[name] > min(_MANY, max(_FEW, sizes[chosen[0]] / 3)) if chosen else True
        meeting = reach.meeting(name, chosen)
        if meeting.scales:
            scaling += [name] * (3 * sizes[name] > max(sizes[chosen[0]], 3 * _FEW))
        elif is_large or not (meeting.bends or (sizes[name] <= _FEW and (meeting.is_rough or is_bounded))):
            firm.append(name)
    if not firm:
        return Choice((), None)
    if scaling and (found := _in_blocks(_field_of(reach, firm + scaling), reach, sizes)):
        return found
    whole = _field_of(reach, firm)
    return whole if whole.form and not whole.form.sites else _in_blocks(whole, reach, sizes) or whole


def _in_blocks(choice: Choice, reach: Reach, sizes: dict[str, int]) -> Choice | None:
    """Effects with a scale of their own stay, since among the hyperparameters they would make a funnel."""
    if (form := choice.form) is None:
        return None
    ranked = sorted(choice.names, key=sizes.__getitem__)
    for count in range(len(ranked)):
        if sum(sizes[name] for name in ranked[:count]) > min(_MANY, max(2 * _FEW, form.size / 25)):
            break
        if count and reach.own_scales(ranked[count - 1], choice.names):
            break
        is_kept = ~np.isin(form.owners, [choice.names.index(name) for name in ranked[:count]])
        if in_small_blocks(form, is_kept):
            return _field_of(reach, ranked[count:]) if count else choice
    return None


def in_small_blocks(form: FieldForm, is_kept: Mask = slice(None)) -> bool:
    """Whether the terms link the variables that are kept into several blocks, each small enough for quadrature."""
    quadratic = form.quadratic.predictors.pattern(form.size)
    terms = [quadratic[form.quadratic.first] + quadratic[form.quadratic.second], form.constraints != 0]
    for sites in form.sites:
        terms.append(sites.predictors._replace(rows=sites.predictors.rows % sites.count).pattern(form.size))
    reads = sparse.vstack(terms, "csc")[:, is_kept]
    labels = connected_components(sparse.block_array([[None, reads.T], [reads, None]]), directed=False)[1]
    return bool(np.bincount(labels[: reads.shape[1]]).max(initial=0) <= LARGEST_BLOCK < reads.shape[1] / 2)
