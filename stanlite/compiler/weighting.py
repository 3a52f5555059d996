"""Code for the weights of the groups of terms.

Each group has a weight in the prior and one in the likelihood. They lie in the work space, so new weights need
no compile. The `Weights` of a call then multiply the prior, the likelihood and the Jacobian.
"""

from collections.abc import Callable, Mapping
from functools import partial

from stanlite.compiler import ir
from stanlite.compiler.builder import Builder
from stanlite.compiler.ir import Atom, Block

_PRIOR, _LIKELIHOOD, _JACOBIAN = range(3)  # In the order of `Weights`.


def group_name(group: int) -> str:
    return "jacobian" if group == ir.JACOBIAN else f"group_{group}"


def groups_of(block: Block) -> list[int]:
    """The groups to which `block` adds terms, in increasing order."""
    return sorted({stmt.group for stmt in ir.walk(block) if isinstance(stmt, ir.Term)})


def _weight_in(build: Builder, part: int, group: int) -> Atom:
    return build.load(ir.GROUP_WEIGHTS, 2 * group + part)


def weight_in_total(build: Builder, group: int) -> Atom:
    """What multiplies the terms of `group` in the weighted total."""
    if group == ir.JACOBIAN:
        return build.load(ir.WEIGHTS, _JACOBIAN, "jacobian_weight")
    prior, likelihood = (
        build.multiply(build.load(ir.WEIGHTS, part), _weight_in(build, part, group))
        for part in (_PRIOR, _LIKELIHOOD)
    )
    return build.let("+", prior, likelihood, name=f"{group_name(group)}_weight")


def times_or_zero(build: Builder, weight: Atom, value: Atom) -> Atom:
    """The product, which a weight of zero makes zero even if `value` is not finite."""
    return build.let("select", build.truth(weight), build.multiply(weight, value), 0.0)


def with_totals(block: Block) -> Block:
    """`block` with the terms of each group summed, and the prior, likelihood and Jacobian stored from the sums."""
    build = Builder()
    cells = {group: build.cell(group_name(group), 0.0) for group in groups_of(block)}

    def summed(block: Block) -> Block:
        return [
            ir.Add(cells[stmt.group], stmt.value, span=stmt.span)
            if isinstance(stmt, ir.Term)
            else stmt.with_blocks(map(summed, stmt.blocks))
            for stmt in block
        ]

    build.block += summed(block)
    sums: dict[int, Atom] = {group: build.read(cell) for group, cell in cells.items()}
    build.emit(ir.Store(ir.TERMS, 1 + _JACOBIAN, sums.pop(ir.JACOBIAN, 0.0)))
    # Minding zero weights would add to each call, so that is done only once a product with one may have been NaN.
    both = build.add(*_store_parts(build, sums, build.multiply))
    with build.when(build.let("!=", both, both)):
        _store_parts(build, sums, partial(times_or_zero, build))
    return build.block


def _store_parts(build: Builder, sums: Mapping[int, Atom], times: Callable[[Atom, Atom], Atom]) -> list[Atom]:
    """Stores the prior and the likelihood, and gives them."""
    totals = []
    for part in (_PRIOR, _LIKELIHOOD):
        totals.append(
            build.loose_sum(*(times(_weight_in(build, part, group), sums[group]) for group in sums))
        )
        build.emit(ir.Store(ir.TERMS, 1 + part, totals[-1]))
    return totals
