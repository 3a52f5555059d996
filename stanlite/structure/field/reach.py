"""Which steps of the target each parameter reaches, and how it meets the others there."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from stanlite.library.entries import Distribution
from stanlite.structure.field.expressions import PRODUCTS, Expressions
from stanlite.structure.tape.nodes import Block, Mask, joined

_LINEAR = ("add", "subtract", "minus", "sum", "group", "cumulative_sum", "dot", *PRODUCTS)
_SLOTS = 16


class Meeting(NamedTuple):
    """How a parameter enters beside a field. It `scales` that as a factor or as its prior's scale, `bends` it by
    being another argument of a term, and `is_rough` if a term of its own is not quadratic.
    """

    scales: bool
    bends: bool
    is_rough: bool


class Reach:
    """A *slot* is an argument of a step that is not linear. A symmetric density's variate and centre share one."""

    def __init__(self, expressions: Expressions) -> None:
        self.expressions, graph, same = expressions, expressions.graph, expressions.same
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
        is_used = np.zeros(expressions.size, bool)
        is_used[links.readers] = True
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
        return int((own & ~self._is_quadratic).sum()) + self.expressions.coordinates[name].jacobian.size

    def own_scales(self, name: str, field: Sequence[str]) -> list[str]:
        """The parameters outside the `field` that multiply it, or are its prior's scale, apart from that field."""
        own, rest = self._reached[name], self._reach_of([each for each in field if each != name])
        alone, found = own & ~rest, []
        is_prior = np.isin(self._readers, self._readers[self._is_variate & alone[self._operands]])
        scales = self._operands[is_prior & (self._slots % _SLOTS > 0) & ~self._is_quadratic]
        factors = joined([self._right[alone[self._left]], self._left[alone[self._right]], scales])
        for other, reached in self._reached.items():
            if other not in field and (reached & ~own & ~rest)[factors].any():
                found.append(other)
        return found

    def _reach_of(self, names: Sequence[str]) -> Mask:
        found = np.zeros(self.expressions.size, bool)
        for name in names:
            found |= self._reached[name]
        return found

    def meeting(self, name: str, chosen: Sequence[str]) -> Meeting:
        own, field = self._reached[name], self._reach_of(chosen)
        left, right = self._left, self._right
        is_cross = (own[left] & field[right]) | (field[left] & own[right])
        is_cross &= ~(own[left] & own[right] & field[left] & field[right])
        is_new = own[self._operands] & ~np.isin(self._slots, self._slots[field[self._operands]])
        bent = self._links.downstream(self._readers[is_new])[self._readers]
        return Meeting(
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
