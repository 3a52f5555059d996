"""Which parameters form the latent field: many coordinates, linked as loosely as can be given the rest."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from stanlite.library.entries import Distribution
from stanlite.numerics.linear_forms import LARGEST_BLOCK
from stanlite.structure.field.affine import NoFormError
from stanlite.structure.field.expressions import PRODUCTS, Expressions
from stanlite.structure.field.form import FieldForm, form_of
from stanlite.structure.tape.nodes import Block, Mask, joined

_LINEAR = ("add", "subtract", "minus", "sum", "group", "cumulative_sum", "dot", *PRODUCTS)
_FEW = 4  # Coordinates, which are better left as hyperparameters than approximated.
_MANY = 30  # Coordinates, which are better approximated than left as hyperparameters.
_SLOTS = 16


class Choice(NamedTuple):
    """`form` is None where the field passes through what has no linear predictors, for the `reason` given."""

    names: tuple[str, ...]
    form: FieldForm | None
    reason: str = ""


def given_field(expressions: Expressions, names: Sequence[str]) -> Choice:
    ordered = tuple(each.name for each in expressions.graph.program.parameters if each.name in names)
    try:
        if unfit := [name for name in names if name not in expressions.coordinates]:
            raise NoFormError(f"the type of `{unfit[0]}` ties its elements together")
        if _Reach(expressions).placing_others().intersection(names):
            raise NoFormError("the bounds, offset or multiplier of a parameter read it")
        return Choice(ordered, form_of(expressions, ordered))
    except NoFormError as error:
        return Choice(ordered, None, error.problem)


def choose_field(expressions: Expressions) -> Choice:
    """Greedily, from the largest. Fixed effects are left out again if that splits the field into small blocks."""
    reach = _Reach(expressions)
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
    if scaling and (found := _in_blocks(given_field(expressions, firm + scaling), expressions, sizes)):
        return found
    whole = given_field(expressions, firm)
    return whole if whole.form and not whole.form.sites else _in_blocks(whole, expressions, sizes) or whole


def _in_blocks(choice: Choice, expressions: Expressions, sizes: dict[str, int]) -> Choice | None:
    if (form := choice.form) is None:
        return None
    ranked = sorted(choice.names, key=sizes.__getitem__)
    for count in range(len(ranked)):
        if sum(sizes[name] for name in ranked[:count]) > min(_MANY, max(2 * _FEW, form.size / 25)):
            break
        is_kept = ~np.isin(form.owners, [choice.names.index(name) for name in ranked[:count]])
        if in_small_blocks(form, is_kept):
            return given_field(expressions, ranked[count:]) if count else choice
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


class _Meeting(NamedTuple):
    """How a parameter enters beside a field. It `scales` that as a factor or as its prior's scale, `bends` it by
    being another argument of a term, and `is_rough` if a term of its own is not quadratic.
    """

    scales: bool
    bends: bool
    is_rough: bool


class _Reach:
    """A *slot* is an argument of a step that is not linear. A symmetric density's variate and centre share one."""

    def __init__(self, expressions: Expressions) -> None:
        self._expressions, graph, same = expressions, expressions.graph, expressions.same
        declared = (
            each for one in graph.parameters for each in (one.lower, one.upper, one.offset, one.multiplier)
        )
        self._placing = same[joined([each for each in declared if each is not None])]
        self._links = links = expressions.links(joined([same[graph.terms.value], self._placing]))
        self._reached = {
            each.name: links.downstream(each.ids.ravel())
            for each in graph.parameters
            if each.name in expressions.coordinates
        }
        is_used = np.isin(np.arange(expressions.size), links.readers)
        quotients = np.flatnonzero(is_used & expressions.is_op("divide"))
        _, left, right = expressions.products(is_used)
        self._left, self._right = (
            joined([side, expressions.operand(quotients, k)]) for k, side in enumerate((left, right))
        )
        nodes = np.flatnonzero(is_used & ~expressions.is_op(*_LINEAR))
        readers, operands = expressions.all_operands(nodes)
        positions = np.minimum(np.arange(len(readers)) - np.searchsorted(readers, readers), _SLOTS - 1)
        slots, quadratic = np.moveaxis(np.array([_slots_of(block) for block in expressions.examples]), 1, 0)
        kept = expressions.varies[operands] & (slots[expressions.kind[readers], positions] >= 0)
        self._readers, self._operands, positions = readers[kept], operands[kept], positions[kept]
        kinds = expressions.kind[self._readers]
        self._slots = self._readers.astype(np.int64) * _SLOTS + slots[kinds, positions]
        self._is_quadratic = (quadratic[kinds, positions] > 0) & ~links.upstream(self._operands)[
            self._readers
        ]
        self._is_variate = (positions == 0) & np.array(
            [bool(block.family) for block in expressions.examples]
        )[kinds]

    def placing_others(self) -> set[str]:
        """The parameters that some declaration reads."""
        return {name for name, reached in self._reached.items() if reached[self._placing].any()}

    def roughness(self, name: str) -> int:
        own = self._reached[name][self._operands]
        return int((own & ~self._is_quadratic).sum()) + self._expressions.coordinates[name].jacobian.size

    def meeting(self, name: str, chosen: Sequence[str]) -> _Meeting:
        own, field = self._reached[name], np.zeros(self._expressions.size, bool)
        for each in chosen:
            field |= self._reached[each]
        left, right = self._left, self._right
        is_cross = (own[left] & field[right]) | (field[left] & own[right])
        is_cross &= ~(own[left] & own[right] & field[left] & field[right])
        is_new = own[self._operands] & ~np.isin(self._slots, self._slots[field[self._operands]])
        bent = self._links.downstream(np.unique(self._readers[is_new]))[self._readers]
        return _Meeting(
            bool(is_cross.any() or (bent & self._is_variate & field[self._operands]).any()),
            bool((bent & field[self._operands]).any()),
            bool((is_new & ~self._is_quadratic).any()),
        )


def _slots_of(block: Block) -> Any:
    """For each position of an operand: its slot, or -1 if the step is linear in it; and whether it is quadratic."""
    slots, quadratic = np.arange(_SLOTS), np.zeros(_SLOTS, int)
    if block.op in ("square", "pow"):
        quadratic[0] = 1
    elif block.op == "divide":
        slots[0] = -1
    elif (family := block.family) and block.op != "window":
        quadratic[list(family.quadratic_in)] = 1
        if not isinstance(family, Distribution):
            slots[family.centre or 0] = 0
        elif family.centre in (names := [arg.name for arg in family.params]):
            slots[1 + names.index(family.centre)] = 0
    return slots, quadratic
